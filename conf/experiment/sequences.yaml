# @package _global_
# Cheap radios that last for 16 frames, of which the last 8 are counted.
defaults:
  - cheap_radio
  - _self_
modulation: 64qam
sequence:
  frames: 16
  warm_up: 8
receivers: [front_end_em, tracking_em, front_end_genie]
snr_db: "28:2:32"
stop:
  max_frames: 8192
