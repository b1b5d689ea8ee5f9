_target_: afdm_torch.VAMP
estimator:
  _target_: my_estimator.TapGate
