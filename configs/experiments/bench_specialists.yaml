run: bench.specialists.compare
data: data
only: ""
output: results/bench_specialists.csv
quick: {only: "trend, order 0"}
