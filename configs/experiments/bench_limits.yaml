run: bench.limits.measure
parts: [other_problems, choice, growth, mri_memory, start_up, launches]
shrink: 1
output: results/bench_limits.csv
quick: {parts: [launches, growth], shrink: 50}
