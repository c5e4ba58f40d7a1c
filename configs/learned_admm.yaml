# torchsfp train configs/learned_admm.yaml; torchsfp train --help lists every key.
net: LearnedADMM
depth: 16
rows: 250
columns: 500
density: 0.1
snr_db: null
output: learned_admm.safetensors
steps: 400
