# torchdfe train --config train/predictor-proakis-c.yaml --out runs/predictor-proakis-c
model: predictor
channel: proakis-c
modulation: [8psk, 16qam]
code: 7,5
rate: [1/2, 2/3, 3/4]
margin: 7:14
steps: 1800
batch_size: 64
learning_rate: 0.05
validate_every: 300
validation_blocks: 6144
seed: 1
