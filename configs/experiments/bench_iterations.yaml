run: bench.iterations.compare
shrink: 1
output: results/bench_iterations.csv
quick: {shrink: 10}
