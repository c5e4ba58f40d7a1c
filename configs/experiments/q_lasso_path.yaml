run: feasibility.q_lasso_path
count: 50
radii: [0.5, 0.15]
quick: {count: 4, radii: [0.5]}
