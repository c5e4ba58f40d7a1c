run: imaging.photographs
data: data/imaging
count: 12
quick: {count: 1}
