# torchdfe train --config train/proakis-c-16qam-ldpc.yaml --out runs/proakis-c-16qam-ldpc
channel: proakis-c
modulation: 16qam
# At this rate the 5G code, which punctures, converges where a regular code of rate 1/2 does.
code: 5g
rate: 0.42
block_size: 512
iterations: 8
rounds: 5
self_iterations: 2
esn0: 18:20
steps: 600
batch_size: 48
validate_every: 200
validation_blocks: 1024
seed: 1
