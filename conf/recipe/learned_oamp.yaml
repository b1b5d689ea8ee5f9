# @package _global_
recipe:
  batch_size: 192
  learning_rate: 1.5e-2
  snr_db: [5, 30]
  snr_emphasis: 0.7
  validation_snr_db: [10, 15, 20]
  validation_frames: 8192
trainer:
  max_steps: 400
  val_check_interval: 200
  gradient_clip_val: 0.02
