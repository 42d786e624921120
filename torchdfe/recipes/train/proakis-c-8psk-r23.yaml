# torchdfe train --config train/proakis-c-8psk-r23.yaml --out runs/proakis-c-8psk-r23
channel: proakis-c
modulation: 8psk
code: 7,5
rate: 2/3
self_iterations: 0
esn0: 17:21
steps: 1200
batch_size: 128
validate_every: 200
validation_blocks: 4096
seed: 1
