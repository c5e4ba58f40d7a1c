run: bench.sharding.costs
shape: [20000, 5000]
iterations: 40
output: results/bench_sharding.csv
quick: {shape: [40, 20], iterations: 2}
