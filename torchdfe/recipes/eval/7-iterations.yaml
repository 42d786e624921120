kind: ber-by-iteration
title: Convergence, 8-PSK, Proakis C
settings:
  best_pass: false
  beta: 0.2
  iterations: 10
  target_errors: 0
  quick: {max_blocks: 8192}
  full: {max_blocks: 5e5}
panels:
  - {label: "rate 1/2 at 15 dB", rate: 1/2, esn0: 15}
  - {label: "rate 2/3 at 20 dB", rate: 2/3, esn0: 20}
  - {label: "rate 5/6 at 25 dB", rate: 5/6, esn0: 25}
curves:
  - {label: IV DFE EP, receiver: iv-dfe-ep}
  - {label: IV DFE APP, receiver: iv-dfe-app}
  - {label: Lou et al., receiver: lou}
  - {label: Tao et al., receiver: tao}
  - {label: TV DFE EP, receiver: tv-dfe-ep}
  - {label: "TV DFE EP, LLRs × 0.7", receiver: tv-dfe-ep, llr_scale: 0.7}
