kind: ber
title: Uncoded, Proakis C
settings:
  code: none
  beta: 0
  min_ber: 1e-4
  quick: {max_blocks: 8192, target_errors: 200}
  full: {max_blocks: 1e6, target_errors: 2000, min_ber: 1e-6}
panels:
  - {label: QPSK, modulation: qpsk, esn0: "10:26:1"}
  - {label: 8-PSK, modulation: 8psk, esn0: "15:32:1"}
  - {label: 16-QAM, modulation: 16qam, esn0: "18:36:1"}
curves:
  - {label: IV DFE EP, receiver: iv-dfe-ep}
  - {label: IV DFE APP, receiver: iv-dfe-app}
  - {label: TV DFE EP, receiver: tv-dfe-ep}
  - {label: TV DFE APP, receiver: tv-dfe-app}
