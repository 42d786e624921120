kind: complexity
title: One pass of the equalizer, 8-PSK, Proakis C
settings:
  receiver: [iv-le, iv-dfe-ep, tv-le, tv-dfe-ep]
  esn0: 15
  blocks: 1024
