clipping:
  _target_: afdm_torch.Clipping
  limit: 1.1
  probability: 1.0
