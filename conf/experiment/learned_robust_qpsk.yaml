# @package _global_
# afdm-train: the shipped learned_robust for QPSK.
defaults:
  - learned_robust_16qam
  - _self_
init: learned_robust_16qam
modulation: qpsk
recipe:
  learning_rate: 8.0e-4
  snr_db: [6, 28]
  validation_snr_db: [14, 20]
trainer:
  max_steps: 150
