# @package _global_
# afdm-train: the shipped learned_robust for 16-QAM, on many more flaws than `interference` has.
defaults:
  - cheap_radio
  - override /model: learned_robust
  - override /impairments: # Some interferers pass the oscillators, and some do not.
      [rapp, modulated_carrier, keyed_carrier, cfo, phase_noise, impulses, noise_burst, carrier,
       swept_carrier, dc_offset, compression, clipping]
  - _self_
impairments:
  impulses: {rate: [0.002, 0.07], level_db: [-15.0, 14.0], probability: 0.3}
  noise_burst: {duration: [2, 32], level_db: [-18.0, 8.0], probability: 0.25}
  carrier: {level_db: [-28.0, -1.0], probability: 0.3}
  second_carrier: &carrier
    {_target_: afdm_torch.NarrowbandInterference, level_db: [-25.0, -6.0], probability: 0.1}
  third_carrier: *carrier
  modulated_carrier: {level_db: [-28.0, -8.0], bandwidth: [0.002, 0.07], probability: 0.1}
  keyed_carrier: {level_db: [-26.0, -5.0], keying: [8, 150], probability: 0.15}
  swept_carrier: {level_db: [-28.0, -6.0], sweep: [-0.003, 0.003], probability: 0.12}
  wideband:
    _target_: afdm_torch.NarrowbandInterference
    level_db: [-30.0, -12.0]
    bandwidth: [0.2, 1.0]
    keying: [30, 600]
    probability: 0.05
  compression: {limit: [0.9, 2.6], probability: 0.28}
  clipping: {limit: [0.9, 2.3], probability: 0.15}
init: learned_front_end_16qam
recipe:
  learning_rate: 1.0e-3
trainer:
  max_steps: 1800
  val_check_interval: 300
other_links:
  no_flaw:
    impairments: &no_flaw
      {impulses: null, noise_burst: null, carrier: null, second_carrier: null, third_carrier: null,
       modulated_carrier: null, keyed_carrier: null, swept_carrier: null, wideband: null,
       compression: null, clipping: null}
  filters:
    iqi:
      tx: {filter_spread: [0.0, 0.2, 0.06]}
      rx: {filter_spread: [0.0, 0.2, 0.06]}
  line_of_sight:
    channel: {_target_: afdm_torch.TDLChannel, model: D}
  short_frames:
    waveform: {size: 128}
  no_fading:
    channel: {_target_: afdm_torch.AWGNChannel}
    waveform: {_target_: afdm_torch.OTFS, size: 256}
  other_amplifiers:
    impairments:
      <<: *no_flaw
      rapp: {backoff_db: [2.0, 12.0], smoothness: [1.0, 6.0]}
      am_pm: {_target_: afdm_torch.AMPM, phase_deg: [-12.0, 12.0]}
      phase_noise: {linewidth: [0.0, 0.02]}
      adc: {_target_: afdm_torch.ADC, bits: [6, 12]}
  long_and_still:
    channel: {paths: 4, max_delay: 6, max_doppler: 0.05}
