# @package _global_
# afdm-train: the shipped learned_front_end_wide for QPSK.
defaults:
  - learned_front_end_wide_16qam
  - _self_
init: learned_front_end_qpsk
modulation: qpsk
recipe:
  snr_db: [5, 35]
  validation_snr_db: [14, 20]
