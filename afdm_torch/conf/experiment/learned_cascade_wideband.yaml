# @package _global_
# afdm-train: the shipped learned_cascade for the frequency-selective radios.
defaults:
  - override /model: learned_cascade
  - override /iqi: frequency_selective

recipe:
  learning_rate: 5.0e-3
  snr_db: [5, 45]
  validation_snr_db: [15, 25, 35]
  validation_frames: 8192
trainer:
  max_steps: 3000
  val_check_interval: 500
  gradient_clip_val: 0.05
