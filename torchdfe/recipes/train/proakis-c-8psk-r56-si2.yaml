# torchdfe train --config train/proakis-c-8psk-r56-si2.yaml --out runs/proakis-c-8psk-r56-si2
channel: proakis-c
modulation: 8psk
code: 7,5
rate: 5/6
self_iterations: 2
esn0: 18:22.5
steps: 1000
batch_size: 128
validate_every: 200
validation_blocks: 4096
seed: 1
