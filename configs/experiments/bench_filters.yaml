run: bench.convolution.learning
atoms: 32
size: 8
weight: 0.1
peer_steps: 200
output: results/filters.png
quick: {atoms: 4, peer_steps: 2, steps: 2}
