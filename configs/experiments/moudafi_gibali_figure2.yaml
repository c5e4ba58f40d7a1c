run: moudafi_gibali.recovery
trials: 100
sparsities: [20, 30, 40, 50, 60]
max_iter: 1000
quick: {trials: 2, sparsities: [10], max_iter: 5}
