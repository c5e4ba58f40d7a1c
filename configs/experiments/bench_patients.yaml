run: bench.patients.compare
data: data/openkbp
threads: 1
