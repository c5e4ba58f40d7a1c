run: bench.planning.compare
patience: 90
output: results/bench_planning.csv
