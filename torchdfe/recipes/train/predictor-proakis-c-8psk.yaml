# torchdfe train --config train/predictor-proakis-c-8psk.yaml --out runs/predictor-proakis-c-8psk
model: predictor
channel: proakis-c
modulation: 8psk
code: 7,5
rate: 2/3
esn0: 15:21
steps: 1000
batch_size: 64
learning_rate: 0.1
variance_weight: 0.1
block_clip: 3
validate_every: 200
seed: 1
