# @package _global_
recipe:
  batch_size: 48
  learning_rate: 5.0e-3
  snr_db: [5, 30]
  snr_emphasis: 0.5
  validation_snr_db: [10, 15, 20]
  validation_frames: 2048
trainer:
  max_steps: 2000
  val_check_interval: 1000
  gradient_clip_val: 0.05
