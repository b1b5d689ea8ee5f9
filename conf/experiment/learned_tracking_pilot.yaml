# @package _global_
# afdm-train: the shipped learned_tracking with an estimated channel.
defaults:
  - learned_tracking_perfect
  - override /csi: pilot
  - _self_
waveform:
  size: 128
recipe:
  batch_size: 192
  validation_frames: 768
