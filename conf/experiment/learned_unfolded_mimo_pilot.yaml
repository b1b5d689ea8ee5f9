# @package _global_
# afdm-train: the shipped learned_unfolded for QPSK, several antennas and an estimated channel.
defaults:
  - learned_unfolded_mimo
  - override /csi: pilot
  - _self_

init: learned_unfolded_pilot
waveform:
  size: 256
recipe:
  batch_size: 16
  validation_snr_db: [10, 14]
  validation_frames: 512
trainer:
  max_steps: 300
  val_check_interval: 150
