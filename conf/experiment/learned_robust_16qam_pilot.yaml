# @package _global_
# afdm-train: the shipped learned_robust for 16-QAM with an estimated channel.
defaults:
  - learned_robust_16qam
  - override /csi: pilot
  - _self_
init: learned_front_end_16qam_pilot
recipe:
  snr_db: [20, 38]
  validation_snr_db: [26, 32]
trainer:
  max_steps: 500
