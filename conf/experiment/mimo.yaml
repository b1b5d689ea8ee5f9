# @package _global_
# afdm-eval: two streams to two antennas, with another mixer on each of the four in every frame.
defaults:
  - override /iqi: random

antennas: {tx: 2, rx: 2}
receivers: [ideal, mmse, cascade, wl_mmse, vamp, blind_em, learned_unfolded]
snr_db: "7.5:2.5:17.5"
stop:
  max_frames: 32768
