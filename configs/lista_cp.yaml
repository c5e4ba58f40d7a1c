# torchsfp train configs/lista_cp.yaml; torchsfp train --help lists every key.
net: LISTACP
depth: 16
rows: 250
columns: 500
density: 0.125  # for signals of density 0.1, whose error is decided by the rare ones that are much denser
steps: 800
snr_db: null
output: lista_cp.safetensors
