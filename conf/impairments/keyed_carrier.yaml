keyed_carrier:
  _target_: afdm_torch.NarrowbandInterference
  level_db: -10.0 # while it is on
  frequency: [-0.5, 0.5]
  keying: 40 # samples in a chip
  probability: 1.0
