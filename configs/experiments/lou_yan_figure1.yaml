run: lou_yan.convergence
trials: 100
weights: [0.1, 0.01]
products: 1000
quick: {trials: 3, weights: [0.1], products: 20}
