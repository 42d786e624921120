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
  - {label: IV DFE EP (the paper), receiver: iv-dfe-ep}
  - {label: "TV DFE EP, LLRs × 0.6", receiver: tv-dfe-ep, llr_scale: 0.6}
  - {label: learned, calibration: proakis-c-8psk-r23}
  - {label: "learned, 2 self-iterations", calibration: proakis-c-8psk-r23-si2}
  - label: MAP
    receiver: map
    early_stop: true
    quick: {esn0: "12:15:1", max_blocks: 1024, target_errors: 50}
    full: {max_blocks: 5e4, target_errors: 300, min_ber: 1e-5}
  - {label: "list DFE, 8 survivors", receiver: list-dfe}
