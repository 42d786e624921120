kind: fixed-points
title: The symbol-wise prediction as a map (top) and iterated (bottom), 16-QAM, Proakis C
settings:
  channel: proakis-c
  modulation: 16qam
  prior_var: [0.1, 0.5, 1]
  map_esn0: 6:10:1
  esn0: -5:25:5
