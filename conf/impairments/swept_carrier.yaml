swept_carrier:
  _target_: afdm_torch.NarrowbandInterference
  level_db: -10.0
  frequency: [-0.5, 0.5] # at the start
  sweep: 0.001 # cycles per sample, in each sample
  probability: 1.0
