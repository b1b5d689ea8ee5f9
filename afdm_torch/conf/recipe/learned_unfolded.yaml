# @package _global_
recipe:
  batch_size: 192
  snr_db: [5, 30]
  snr_emphasis: 0.7
  imbalance_weight: 1.0
  validation_frames: 8192
trainer:
  max_steps: 2000
  val_check_interval: 500
  gradient_clip_val: 0.05
