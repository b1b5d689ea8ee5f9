_target_: afdm_torch.VAMP
denoiser:
  _target_: my_denoiser.Doubting
