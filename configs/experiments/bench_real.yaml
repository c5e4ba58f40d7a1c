run: bench.real.compare
data: data/regression
only: ""
step: 1
output: results/bench_real.csv
quick: {only: faces, step: 20}
