kind: hf-table
on_request: true
title: MIL-STD-188-110C, from audio to bits
settings:
  target_errors: 0
  quick: {max_blocks: 2}
  # The standard gives no time for Table XVI.
  full: {hours: 1}
panels:
  - {receiver: "list-dfe:survivors=8"}
  - {receiver: iv-dfe-ep, share_of_hours: 0.1}
curves:
  # Table C-XVII. The standard allows 14, 19, 23, 27 and 31 dB on the Poor channel.
  - {waveform: "mil-110c:3200-vl", channel: hf-poor, snr: 11, full: {hours: 5}}
  - {waveform: "mil-110c:4800-vl", channel: hf-poor, snr: 15, full: {hours: 5}}
  - {waveform: "mil-110c:6400-vl", channel: hf-poor, snr: 18, full: {hours: 5}}
  - {waveform: "mil-110c:8000-vl", channel: hf-poor, snr: 21, full: {hours: 5}}
  - {waveform: "mil-110c:9600-vl", channel: hf-poor, snr: 25, full: {hours: 5}}
  - {waveform: "mil-110c:3200-vl", channel: awgn, snr: 9}
  - {waveform: "mil-110c:4800-vl", channel: awgn, snr: 13}
  - {waveform: "mil-110c:6400-vl", channel: awgn, snr: 16}
  - {waveform: "mil-110c:8000-vl", channel: awgn, snr: 19}
  - {waveform: "mil-110c:9600-vl", channel: awgn, snr: 21}
  # C.6.3 asks only that synchronization holds. C.6.4 is one transmission.
  - {label: "C.6.3, +75 Hz", waveform: "mil-110c:9600-vl", channel: hf-poor, snr: 30, offset_hz: 75,
     full: {hours: 0.0834}}
  - {label: "C.6.3, -75 Hz", waveform: "mil-110c:9600-vl", channel: hf-poor, snr: 30, offset_hz: -75,
     full: {hours: 0.0834}}
  - {label: "C.6.4, 3.5 Hz/s", waveform: "mil-110c:9600-vl", channel: awgn, snr: 24, drift: 3.5,
     batch_size: 417}
  # Table XVI.
  - {waveform: "mil-110a:2400-long", channel: awgn, snr: 10}
  - {waveform: "mil-110a:2400-long", channel: "watterson:2,1", snr: 18}
  - {waveform: "mil-110a:2400-long", channel: "watterson:2,5", snr: 30, required: 1e-3}
  - {waveform: "mil-110a:2400-long", channel: "watterson:5,1", snr: 30}
  - {waveform: "mil-110a:1200-long", channel: "watterson:2,1", snr: 11}
  - {waveform: "mil-110a:600-long", channel: "watterson:2,1", snr: 7}
  - {waveform: "mil-110a:300-long", channel: "watterson:5,5", snr: 7}
  - {waveform: "mil-110a:150-long", channel: "watterson:5,5", snr: 5}
