# torchsfp train configs/learned_iht.yaml; torchsfp train --help lists every key.
net: LearnedIHT
depth: 16
rows: 250
columns: 500
density: 0.1
snr_db: null
output: learned_iht.safetensors
steps: 400
