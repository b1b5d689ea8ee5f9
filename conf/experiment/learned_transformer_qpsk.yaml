# @package _global_
# afdm-train: the shipped learned_transformer for QPSK.
defaults:
  - override /model: learned_transformer
  - override /iqi: training
