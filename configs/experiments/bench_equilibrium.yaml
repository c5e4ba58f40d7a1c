run: bench.equilibrium.compare
side: 48
contractions: [0.8, 0.97]
output: results/bench_equilibrium.csv
quick: {side: 8, contractions: [0.5]}
