run: tg119.make
names: [example, coarse, fine]
output: results
