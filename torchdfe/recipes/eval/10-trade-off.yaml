# Not in the paper: the guide to choosing a receiver.
kind: trade-off
on_request: true
title: 8-PSK, Proakis C, rate 2/3, K = 256, 4 turbo iterations
settings:
  rate: 2/3
  esn0: 18:32:1
  min_ber: 7e-4
  quick: {max_blocks: 4096, target_errors: 200}
  full: {max_blocks: 1e5, target_errors: 2000}
curves:
  - {label: iv-dfe-ep}
  - {label: "iv-dfe-ep, calibrated", calibration: proakis-c-8psk-r23, esn0: "17:21:1"}
  - {label: "iv-dfe-ep, 2 self-iterations", self_iterations: 2, esn0: "16:20:1"}
  - {label: iv-dfe-app, receiver: iv-dfe-app}
  - {label: iv-dfe-perfect, receiver: iv-dfe-perfect}
  - {label: iv-dfe-hard, receiver: iv-dfe-hard}
  - {label: iv-le, receiver: iv-le}
  - {label: lou, receiver: lou}
  - {label: tao, receiver: tao}
  - {label: tv-le, receiver: tv-le}
  - {label: "tv-dfe-app, LLRs × 0.6", receiver: tv-dfe-app, llr_scale: 0.6}
  - {label: "tv-dfe-ep, LLRs × 0.6", receiver: tv-dfe-ep, llr_scale: 0.6, esn0: "17:22:1"}
  - {label: fd-ep, receiver: fd-ep, esn0: "15:20:0.5"}
  - {label: "list-dfe, 2 survivors", receiver: list-dfe, survivors: 2, esn0: "14:19:0.5"}
  - {label: "list-dfe, 4 survivors", receiver: list-dfe, survivors: 4, esn0: "14:17:0.5"}
  - {label: "list-dfe, 8 survivors", receiver: list-dfe, survivors: 8, esn0: "13.5:15:0.5"}
  - {label: "list-dfe, 16 survivors", receiver: list-dfe, survivors: 16, esn0: "13.5:15:0.5"}
  - {label: "map, LLRs × 0.9", receiver: map, llr_scale: 0.9, early_stop: true, esn0: "13:14.5:0.5"}
