run: lou_yan.noise
measurements: [238, 250, 276, 300, 330]
trials: 100
matrices: 5
iterations: 1000
quick: {measurements: [300], trials: 2, matrices: 1, iterations: 10}
