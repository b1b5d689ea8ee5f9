# @package _global_
# afdm-eval: the decoder in the loop, with one 5G LDPC (1024, 768) word of 16-QAM in each frame.
defaults:
  - override /code: ldpc

code:
  rate: 0.75
waveform:
  size: 256
modulation: 16qam
receivers: [cascade, vamp, vamp_turbo]
metrics: [throughput]
theory: [outage]
snr_db: "14:2:22"
target: 1.0e-2
stop:
  max_frames: 8192
  precision: 0
