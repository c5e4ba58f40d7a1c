run: unrolled_planner.compare
case: null
goals: null
depth: 3
steps: 800
others: [3, 20, 160]
count: 12
quick: {depth: 2, steps: 2, others: [2], count: 2}
