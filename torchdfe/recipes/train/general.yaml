# torchdfe train --config train/general.yaml --out runs/general
channel: random
modulation: [bpsk, qpsk, 8psk, 16psk, 16qam, 64qam, 256qam, 4pam]
code: 7,5
rate: [1/2, 2/3, 3/4, 5/6]
margin: 3:18
steps: 1920
batch_size: 64
learning_rate: 0.005
validate_every: 480
validation_blocks: 4096
seed: 1
