run: planners.predictor
depth: 30
steps: 200
count: 50
quick: {depth: 2, steps: 2, count: 2}
