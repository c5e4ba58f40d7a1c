# torchsfp train configs/learned_vamp.yaml; torchsfp train --help lists every key.
net: LearnedVAMP
depth: 16
rows: 250
columns: 500
density: 0.1
snr_db: null
output: learned_vamp.safetensors
steps: 400
