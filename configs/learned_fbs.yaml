# torchsfp train configs/learned_fbs.yaml; torchsfp train --help lists every key.
net: LearnedFBS
depth: 16
rows: 250
columns: 500
density: 0.1
snr_db: null
output: learned_fbs.safetensors
steps: 400
