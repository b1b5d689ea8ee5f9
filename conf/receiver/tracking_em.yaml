_target_: afdm_torch.FrontEndEM
tracker:
  _target_: afdm_torch.KalmanTracker
