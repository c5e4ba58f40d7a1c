run: mri_training.self_supervised
data: data/imaging
steps: 400
depth: 5
width: 24
quick: {steps: 2}
