# torchsfp train configs/lista_cp.yaml; torchsfp train --help lists every key.
net: LISTACP
depth: 16
rows: 250
columns: 500
density: 0.1
snr_db: null
output: lista_cp.safetensors
steps: 1000
layerwise: true
learning_rate: 0.02
weight_rate: 3.0e-4
