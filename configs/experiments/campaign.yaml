run: campaign.run
first: 0
count: 2000
output: results/campaign.csv
quick: {count: 3}
