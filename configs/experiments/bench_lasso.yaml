run: bench.lasso.compare
workloads: [batch, patches, single, sparse, path, coherent]
shrink: 1
patience: 2.5
quick: {workloads: [batch], shrink: 20, patience: 0.1}
