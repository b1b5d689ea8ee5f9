# @package _global_
# afdm-train: the shipped learned_front_end_wide for 16-QAM, on more kinds of channel.
defaults:
  - learned_front_end_16qam
  - _self_
init: learned_front_end_16qam
recipe:
  batch_size: 48
  learning_rate: 6.0e-4
  snr_db: [12, 45]
  validation_frames: 256
trainer:
  max_steps: 440
  val_check_interval: 440
other_links:
  filters_again: null
  no_fading: &awgn
    channel: {_target_: afdm_torch.AWGNChannel}
  line_of_sight:
    channel: {_target_: afdm_torch.TDLChannel, model: D}
  # As a burst's frames meet them: the prior is ten taps long, and little moves.
  long_and_still:
    channel: {paths: 3, max_delay: 10, max_doppler: 0.0}
  cable:
    channel: {paths: 2, max_delay: 10, max_doppler: 0.0, delays: [4, 5]}
  no_fading_again: *awgn
