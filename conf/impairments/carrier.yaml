carrier:
  _target_: afdm_torch.NarrowbandInterference
  level_db: -10.0
  frequency: [-0.5, 0.5] # cycles per sample
  probability: 1.0
