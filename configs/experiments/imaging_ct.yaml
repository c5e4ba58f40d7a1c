run: imaging.compare
task: ct
size: 128
crop: 128
weights: [1.0e-6, 3.0e-6, 1.0e-5, 3.0e-5, 1.0e-4]
iterations: 300
depth: 10
width: 32
convolutions: 4
steps: 1600
batch_size: 2
weight_rate: 2.0e-3
quick: {size: 32, crop: 32, weights: [1.0e-4], iterations: 3, depth: 2, steps: 2}
