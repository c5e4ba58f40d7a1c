run: bench.predictor.compare
data: data/openkbp
depth: 20
steps: 300
seed: 0
