# torchdfe train --config train/list-general.yaml --out runs/list-general
receiver: list-dfe
channel: proakis-c
modulation: [bpsk, qpsk, 8psk, 16qam, 64qam]
code: 7,5
rate: [1/2, 2/3, 5/6]
margin: 4:7
steps: 2100
batch_size: 192
learning_rate: 0.002
validate_every: 700
validation_blocks: 7680
seed: 1
