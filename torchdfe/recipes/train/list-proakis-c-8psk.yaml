# torchdfe train --config train/list-proakis-c-8psk.yaml --out runs/list-proakis-c-8psk
receiver: list-dfe
channel: proakis-c
modulation: 8psk
code: 7,5
rate: [1/2, 2/3, 5/6]
margin: 4.1:5.1
steps: 2400
batch_size: 512
learning_rate: 0.004
validate_every: 400
validation_blocks: 18432
seed: 1
