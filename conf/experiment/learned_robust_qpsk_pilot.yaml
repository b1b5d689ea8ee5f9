# @package _global_
# afdm-train: the shipped learned_robust for QPSK with an estimated channel.
defaults:
  - learned_robust_qpsk
  - override /csi: pilot
  - _self_
init: learned_robust_16qam_pilot
recipe:
  snr_db: [8, 30]
  validation_snr_db: [16, 22]
trainer:
  max_steps: 120
