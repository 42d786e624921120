# torchdfe train --config train/list-general.yaml --out runs/list-general
receiver: list-dfe
channel: proakis-c
modulation: [qpsk, 8psk, 16qam]
code: 7,5
rate: [1/2, 2/3, 5/6]
margin: 3.3:5.3
steps: 1080
batch_size: 128
learning_rate: 0.004
validate_every: 540
validation_blocks: 4608
seed: 1
