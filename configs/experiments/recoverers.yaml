run: recoverers.benchmark
count: 1000
runs:
  - [FISTA, [no noise, SNR 40, SNR 30, SNR 20, κ = 50], 1]
  - [lista, [no noise], 1]
  - [lista_cp, [no noise], 5]
  - [learned_iht, [no noise], 1]
  - [learned_admm, [no noise], 1]
  - [alista, [no noise], 3]
  - [learned_fbs, [no noise, SNR 30, κ = 50], 3]
  - [learned_vamp, [no noise, SNR 40, SNR 30, SNR 20, κ = 50], 3]
quick: {count: 10, steps: 1, runs: [[FISTA, [no noise], 1], [alista, [no noise], 1]]}
