# torchdfe reproduce ldpc --matrix FILE.alist --published FILE.csv
kind: ldpc
on_request: true
title: Proakis C with an LDPC code
settings:
  code: 5g
  iterations: 10
  early_stop: true
  batch_size: 32
  min_ber: 5e-4  # more than one lost block in 512
  quick: {max_blocks: 512, target_errors: 20}
  full: {max_blocks: 20000, target_errors: 100, min_ber: 3e-5}
curves:
  - {label: list DFE, modulation: 16qam, receiver: list-dfe, ebn0: "13.1:16:0.2"}
  - {label: list DFE, modulation: 64qam, receiver: list-dfe, ebn0: "19.5:23:0.2"}
  - {label: list DFE, modulation: 256qam, receiver: list-dfe, ebn0: "26.2:30:0.2"}
  - {label: "IV DFE, calibrated", modulation: 16qam, calibration: proakis-c-16qam-ldpc, ebn0: "15.2:22:0.3"}
  - {label: "IV DFE, two self-iterations", modulation: 16qam, self_iterations: 2, ebn0: "15.8:22:0.3"}
  - {label: IV DFE, modulation: 16qam, ebn0: "16.5:23:0.5"}
