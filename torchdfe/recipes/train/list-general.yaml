# torchdfe train --config train/list-general.yaml --out runs/list-general
receiver: list-dfe
channel: proakis-c
modulation: 8psk
code: 7,5
rate: [1/2, 2/3, 5/6]
margin: 4.1:5.1
steps: 720
batch_size: 128
learning_rate: 0.003
validate_every: 720
validation_blocks: 4608
seed: 1
