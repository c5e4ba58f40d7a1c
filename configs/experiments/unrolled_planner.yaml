run: planners.unrolled
depth: 15
steps: 300
count: 50
quick: {depth: 2, steps: 2, count: 2}
