kind: rates
title: Achievable rates, 8-PSK, Proakis C
settings:
  receiver: [iv-dfe-ep, tv-dfe-ep, iv-le, tv-le]
  modulation: 8psk
  code: none
  beta: 0
  quick: {esn0: "0:26:2", blocks: 256}
  full: {esn0: "0:30:1", blocks: 2048, points: 21}
