run: moudafi_gibali.work
trials: 50
sparsity: 10
max_iter: 1000
quick: {trials: 2, max_iter: 5}
