# torchdfe train --config train/fd-general.yaml --out runs/fd-general
receiver: fd-ep
cyclic_prefix: 11
channel: random
modulation: [bpsk, qpsk, 8psk, 16qam, 64qam, 4pam]
code: 7,5
rate: [1/2, 2/3, 5/6]
margin: 3:12
steps: 1260
batch_size: 48
learning_rate: 0.005
variance_weight: 0
validate_every: 420
validation_blocks: 2304
seed: 1
