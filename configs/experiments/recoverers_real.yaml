run: dictionaries.coding
data: data/regression
names: [patches, faces, jasper, digits]
nets: [LearnedFBS, LISTA, annealed LISTA, LearnedADMM]
output: results/recoverers_real.csv
quick: {names: [digits], nets: [LearnedADMM], steps: 1}
