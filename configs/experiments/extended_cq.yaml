run: feasibility.extended_cq
balances: 13
iterations: 300
quick: {balances: 2, iterations: 5}
