_target_: afdm_torch.VAMP
suppressor:
  _target_: my_suppressor.Gate
