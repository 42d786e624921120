# torchdfe train --config train/proakis-c-8psk-r12-si2.yaml --out runs/proakis-c-8psk-r12-si2
channel: proakis-c
modulation: 8psk
code: 7,5
rate: 1/2
self_iterations: 2
esn0: 11:14
steps: 2400
batch_size: 128
validate_every: 400
validation_blocks: 8192
seed: 1
