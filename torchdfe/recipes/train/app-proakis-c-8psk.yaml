# torchdfe train --config train/app-proakis-c-8psk.yaml --out runs/app-proakis-c-8psk
receiver: iv-dfe-app
channel: proakis-c
modulation: 8psk
code: 7,5
rate: 1/2
esn0: 13:17
steps: 1200
batch_size: 128
validate_every: 200
validation_blocks: 4096
seed: 1
