_target_: afdm_torch.FrontEndEM
suppressor:
  _target_: afdm_torch.Blanking
