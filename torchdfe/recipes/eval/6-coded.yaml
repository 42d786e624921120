kind: ber
title: Coded 8-PSK, Proakis C
show: [0, 1, 4]
settings:
  best_pass: false
  beta: 0.2
  min_ber: 1e-4
  quick: {max_blocks: 12288, target_errors: 200}
  full: {max_blocks: 2e6, target_errors: 2000, min_ber: 1e-6}
panels:
  - {label: rate 1/2, rate: 1/2, esn0: "11:22:1"}
  - {label: rate 2/3, rate: 2/3, esn0: "15:27:1"}
  - {label: rate 5/6, rate: 5/6, esn0: "19:33:1"}
curves:
  - {label: IV DFE EP, receiver: iv-dfe-ep}
  - {label: IV DFE APP, receiver: iv-dfe-app}
  - {label: Lou et al., receiver: lou}
  - {label: Tao et al., receiver: tao}
  - {label: TV DFE EP, receiver: tv-dfe-ep}
  - {label: "TV DFE EP, LLRs × 0.7", receiver: tv-dfe-ep, llr_scale: 0.7}
