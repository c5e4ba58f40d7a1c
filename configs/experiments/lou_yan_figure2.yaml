run: lou_yan.success
trials: 100
length: 10
sparsities:
  Gaussian: [12, 16, 20, 24, 28]
  DCT: [12, 16, 20, 24, 28]
  F=5: [20, 26]
  F=20: [20, 26]
quick: {trials: 2, length: 0.02, sparsities: {Gaussian: [20], F=5: [5]}}
