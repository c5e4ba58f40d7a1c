run: campaign.run
first: 0
count: 700
output: results/campaign.csv
quick: {count: 3}
