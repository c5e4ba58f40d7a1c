run: bench.limits.measure
parts: [other_problems, choice, growth, gradients, mri_memory, start_up]
shrink: 1
output: results/bench_limits.csv
quick: {parts: [growth], shrink: 50}
