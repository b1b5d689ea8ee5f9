_target_: afdm_torch.RobustEM
tracker:
  _target_: afdm_torch.KalmanTracker
