kind: prediction-error
title: Error of the prediction, 16-QAM, K = 1024
settings:
  modulation: 16qam
  block_size: 1024
  variance_db: -15:15:2.5
  information: 0:0.95:0.05
  eta: [1, 1.5, 2, 2.5, 3]
  quick: {blocks: 32}
  full: {blocks: 1024}
