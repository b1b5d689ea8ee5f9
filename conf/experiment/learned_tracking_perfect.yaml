# @package _global_
# afdm-train: the shipped learned_tracking, on cheap radios that stay, drift and jump.
defaults:
  - cheap_radio
  - override /model: learned_tracking
  - _self_
waveform:
  size: 64
modulation: 64qam
sequence: {frames: 8, drift: 1000, jump: 0.04}
other_links:
  steady: {sequence: {drift: null, jump: 0.0}}
  fast: {modulation: 16qam, sequence: {drift: 20}}
  long_frames: {modulation: 256qam, waveform: {size: 256}}
  jumps: {sequence: {drift: null, jump: 0.15}}
