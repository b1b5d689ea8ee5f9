spur: # a carrier that stays through a sequence
  _target_: afdm_torch.Spur
  level_db: -15.0
  frequency: [-0.5, 0.5] # cycles per sample
  probability: 1.0
