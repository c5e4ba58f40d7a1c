run: bench.convolution.coding
sizes: [[128, 1], [64, 10]]
weight: 0.05
output: results/bench_convolution.csv
quick: {sizes: [[16, 2]]}
