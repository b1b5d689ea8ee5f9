modulated_carrier:
  _target_: afdm_torch.NarrowbandInterference
  level_db: -10.0
  frequency: [-0.5, 0.5]
  bandwidth: 0.03 # a share of the band
  probability: 1.0
