# torchdfe train --config train/proakis-c-8psk-r56.yaml --out runs/proakis-c-8psk-r56
channel: proakis-c
modulation: 8psk
code: 7,5
rate: 5/6
self_iterations: 0
esn0: 21:25.5
steps: 1200
batch_size: 128
validate_every: 200
validation_blocks: 4096
seed: 1
