rapp:
  _target_: afdm_torch.RappAmplifier
  backoff_db: 8.0
  smoothness: 3.0
  probability: 1.0
