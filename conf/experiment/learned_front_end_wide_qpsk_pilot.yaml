# @package _global_
# afdm-train: the shipped learned_front_end_wide for QPSK with an estimated channel.
defaults:
  - learned_front_end_wide_16qam_pilot
  - _self_
init: learned_front_end_qpsk_pilot
modulation: qpsk
recipe:
  snr_db: [5, 35]
  validation_snr_db: [14, 20]
