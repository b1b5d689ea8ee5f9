# @package _global_
# afdm-train: the shipped learned_oamp for QPSK.
defaults:
  - override /model: learned_oamp
  - override /iqi: training
