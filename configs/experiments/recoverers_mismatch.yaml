run: recoverers.mismatch
count: 1000
steps: 150
configs: [alista, learned_fbs, learned_vamp]
output: results/recoverers_mismatch.csv
quick: {count: 10, steps: 1, configs: []}
