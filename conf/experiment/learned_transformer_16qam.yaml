# @package _global_
# afdm-train: the shipped learned_transformer for 16-QAM.
defaults:
  - override /model: learned_transformer
  - override /iqi: training

init: learned_transformer_qpsk
modulation: 16qam
recipe:
  snr_db: [10, 38]
  validation_snr_db: [17, 22, 27]
