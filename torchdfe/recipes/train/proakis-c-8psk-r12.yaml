# torchdfe train --config train/proakis-c-8psk-r12.yaml --out runs/proakis-c-8psk-r12
channel: proakis-c
modulation: 8psk
code: 7,5
rate: 1/2
self_iterations: 0
esn0: 12:16
steps: 1200
batch_size: 128
validate_every: 200
validation_blocks: 4096
seed: 1
