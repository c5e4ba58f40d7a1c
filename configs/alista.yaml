# torchsfp train configs/alista.yaml; torchsfp train --help lists every key.
net: ALISTA
depth: 16
rows: 250
columns: 500
density: 0.1
snr_db: null
output: alista.safetensors
steps: 400
