phase_noise:
  _target_: afdm_torch.PhaseNoise
  linewidth: 0.001 # subcarrier spacings
  probability: 1.0
