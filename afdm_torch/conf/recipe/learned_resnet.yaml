# @package _global_
recipe:
  batch_size: 96
  snr_db: [5, 30]
  validation_frames: 4096
trainer:
  max_steps: 4000
  val_check_interval: 1000
