kind: ber
title: Predictors for EP feedback, 8-PSK, Proakis C, rate 1/2
show: [0, 1, 4]
settings:
  best_pass: false
  esn0: 10:20:1
  quick: {max_blocks: 16384, target_errors: 200}
  full: {max_blocks: 2e6, target_errors: 2000}
curves:
  - {label: "bit-wise, β = 0", predictor: bit, beta: 0}
  - {label: "symbol-wise, β = 0", predictor: symbol, beta: 0}
  - {label: "symbol-wise, β = 0.2", predictor: symbol, beta: 0.2}
  - {label: TV DFE EP, receiver: tv-dfe-ep}
