impulses:
  _target_: afdm_torch.ImpulsiveNoise
  rate: 0.02 # the share of the samples that are hit
  level_db: 3.0
  probability: 1.0
