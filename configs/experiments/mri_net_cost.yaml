run: mri_training.cost
side: 128
coils: 15
batch: 2
depth: 5
widths: [16, 64]
repeats: 3
output: results/mri_net_cost.csv
quick: {side: 16, depth: 1, widths: [4], repeats: 1}
