{version: 1, modulation: bpsk, code: '7,5', rate: null, puncture: null, block_size: 16,
  interleaver_seed: 0, channel: proakis-c, backend: auto, device: cpu, seed: 0, out: train,
  esn0: null, ebn0: null, margin: null, model: beta, iterations: 1, self_iterations: 0,
  steps: 2, batch_size: 4, learning_rate: 0.01, clip: 0.3, block_clip: 0.7, variance_weight: 0.01,
  validate_every: 250, validation_blocks: 4, devices: 1}
