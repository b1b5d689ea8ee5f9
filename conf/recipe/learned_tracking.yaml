# @package _global_
recipe:
  batch_size: 384
  learning_rate: 6.0e-3
  snr_db: [28, 42]
  snr_emphasis: 0.2
  knee: 0.003
  validation_snr_db: [32, 38]
  validation_frames: 1536
trainer:
  max_steps: 120
  val_check_interval: 40
  gradient_clip_val: 0.003
