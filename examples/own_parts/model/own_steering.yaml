_target_: afdm_torch.BlindEM
steering:
  _target_: my_steering.Pacer
