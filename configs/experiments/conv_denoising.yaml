run: conv_denoising.run
data: data/imaging
minutes: 59.5
depth: 16
output: results/conv_lista.safetensors
quick: {steps: 2, depth: 2}
