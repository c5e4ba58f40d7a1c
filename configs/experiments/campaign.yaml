run: search.campaign.run
first: 0
count: 1000
output: results/campaign.csv
quick: {first: 2, count: 3, every_method: false}
