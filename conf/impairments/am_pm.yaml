am_pm:
  _target_: afdm_torch.AMPM
  phase_deg: 5.0 # at unit power
  probability: 1.0
