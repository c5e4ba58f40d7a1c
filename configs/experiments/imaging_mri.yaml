run: imaging.compare
task: mri
size: 128
crop: 128
weights: [1.0e-4, 1.0e-3, 1.0e-2]
iterations: 300
depth: 10
width: 32
convolutions: 4
steps: 2000
batch_size: 2
weight_rate: 2.0e-3
quick: {size: 32, crop: 32, weights: [1.0e-4], iterations: 3, depth: 2, steps: 2}
