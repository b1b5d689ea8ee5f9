compression:
  _target_: afdm_torch.Compression
  limit: 1.1
  probability: 1.0
