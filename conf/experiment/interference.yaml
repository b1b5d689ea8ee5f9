# @package _global_
# Cheap radios, and in each frame each of four flaws with a probability of 0.35.
defaults:
  - cheap_radio
  - override /impairments:
      [rapp, cfo, phase_noise, impulses, noise_burst, carrier, dc_offset, compression]
  - _self_
impairments:
  impulses: {rate: [0.002, 0.05], level_db: [-10.0, 12.0], probability: 0.35}
  noise_burst: {duration: [2, 24], level_db: [-15.0, 6.0], probability: 0.35}
  carrier: {level_db: [-25.0, -3.0], probability: 0.35}
  compression: {limit: [1.0, 2.5], probability: 0.35}
receivers: [learned_front_end, blanking, robust_em, learned_robust, robust_genie]
snr_db: "24:3:33"
stop:
  max_frames: 2048
