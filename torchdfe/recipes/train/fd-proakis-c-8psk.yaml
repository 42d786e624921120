# torchdfe train --config train/fd-proakis-c-8psk.yaml --out runs/fd-proakis-c-8psk
receiver: fd-ep
cyclic_prefix: 4
channel: proakis-c
modulation: 8psk
code: 7,5
rate: 1/2
esn0: 11.5:13.2
steps: 1000
batch_size: 64
variance_weight: 0
validate_every: 250
validation_blocks: 2048
seed: 1
