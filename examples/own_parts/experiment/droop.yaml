# @package _global_
# Cheap radios whose gain droops too, and the blind receivers without and with that device.
defaults:
  - override /iqi: cheap
  - override /impairments: [rapp, cfo, phase_noise, dc_offset, droop]
waveform: {size: 256}
modulation: 16qam
impairments:
  rapp: {backoff_db: [3.0, 7.0], smoothness: 2.0}
  cfo: {offset: [-0.1, 0.1]}
  phase_noise: {linewidth: 0.01}
  dc_offset: {level_db: -20.0}
receivers: [front_end_em, em_with_droop, learned_front_end, learned_with_droop, front_end_genie]
receiver:
  em_with_droop: {base: front_end_em, devices: ["${impairments.droop}"]}
  learned_with_droop: {base: learned_front_end, devices: ["${impairments.droop}"]}
snr_db: [24, 30]
stop: {max_frames: 4096, precision: 0}
