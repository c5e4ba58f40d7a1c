run: feasibility.hard_thresholding
trials: 100
sparsities: [5, 15, 25, 35, 45, 55]
max_iter: 1000
quick: {trials: 2, sparsities: [5], max_iter: 20}
