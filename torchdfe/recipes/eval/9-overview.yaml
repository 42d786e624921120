# Not in the paper: the figure in the README.
kind: ber
title: 8-PSK, Proakis C, rate 2/3, K = 256, after 4 turbo iterations
show: 4
settings:
  rate: 2/3
  esn0: 12:28:1
  min_ber: 1e-4
  quick: {max_blocks: 24576, target_errors: 200}
  full: {max_blocks: 2e6, target_errors: 2000, min_ber: 1e-6}
curves:
  - {label: IV LE, receiver: iv-le}
  - {label: IV DFE EP (the paper), receiver: iv-dfe-ep, beta: 0.2, best_pass: false}
  - {label: "IV DFE EP, calibrated", calibration: proakis-c-8psk-r23, esn0: "15:24:1"}
  - {label: "IV DFE EP, 2 self-iterations", self_iterations: 2, esn0: "14:22:1"}
  - {label: FD EP, receiver: fd-ep, esn0: "14:22:1"}
  - {label: "list DFE, 8 survivors", receiver: list-dfe, esn0: "12:17:0.5"}
  - label: MAP, LLRs × 0.9
    receiver: map
    llr_scale: 0.9
    early_stop: true
    quick: {esn0: "13:14.5:0.5", max_blocks: 4096, min_ber: 7e-4}
    full: {esn0: "12:16:0.5", max_blocks: 5e4, target_errors: 300, min_ber: 1e-5}
