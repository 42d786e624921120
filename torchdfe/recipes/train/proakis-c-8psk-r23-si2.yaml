# torchdfe train --config train/proakis-c-8psk-r23-si2.yaml --out runs/proakis-c-8psk-r23-si2
channel: proakis-c
modulation: 8psk
code: 7,5
rate: 2/3
self_iterations: 2
esn0: 15:18.5
steps: 1000
batch_size: 128
validate_every: 200
validation_blocks: 4096
seed: 1
