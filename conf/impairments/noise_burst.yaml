noise_burst:
  _target_: afdm_torch.NoiseBurst
  duration: 12 # samples
  level_db: 0.0
  probability: 1.0
