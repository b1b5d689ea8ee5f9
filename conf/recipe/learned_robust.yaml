# @package _global_
recipe:
  batch_size: 32
  learning_rate: 5.0e-4
  snr_db: [18, 38]
  knee: 0.003
  validation_snr_db: [24, 30]
  validation_frames: 512
trainer:
  max_steps: 300
  val_check_interval: 300
  gradient_clip_val: 0.003
