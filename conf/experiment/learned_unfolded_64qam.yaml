# @package _global_
# afdm-train: the shipped learned_unfolded for 64-QAM.
defaults:
  - override /model: learned_unfolded
  - override /iqi: training

init: learned_unfolded_16qam
modulation: 64qam
recipe:
  learning_rate: 1.5e-3
  snr_db: [15, 50]
  validation_snr_db: [24, 29, 34, 44]
  validation_frames: 4096
  batch_size: 192
trainer:
  max_steps: 1500
