# @package _global_
# afdm-train: the shipped learned_unfolded for QPSK and several antennas.
defaults:
  - override /model: learned_unfolded
  - override /iqi: training

init: learned_unfolded_qpsk
antennas: {tx: 2, rx: 2}
recipe:
  batch_size: 96
  learning_rate: 5.0e-4
  snr_db: [2, 32]
  validation_snr_db: [8, 12, 16]
  validation_frames: 4096
trainer:
  max_steps: 900
  val_check_interval: 300
other_links:
  one_by_two: {antennas: {tx: 1, rx: 2}}
  two_by_four: {antennas: {tx: 2, rx: 4}}
  correlated: {antennas: {correlation: medium}}
