run: bench.networks.costs
shapes: [[250, 500], [64, 256]]
depth: 16
batch_size: 64
repeats: 30
output: results/bench_networks.csv
quick: {shapes: [[50, 100]], depth: 2, repeats: 1}
