# @package _global_
# afdm-train: the shipped learned_front_end_wide for 16-QAM with an estimated channel.
defaults:
  - learned_front_end_wide_16qam
  - override /csi: pilot
  - _self_
init: learned_front_end_16qam_pilot
recipe:
  batch_size: 32
trainer:
  max_steps: 330
  val_check_interval: 330
other_links:
  mixers_only: {waveform: {size: 128}}
  short_frames: {waveform: {size: 160}}
  ideal_radios: {waveform: {size: 256}}
