cfo:
  _target_: afdm_torch.CarrierOffset
  offset: 0.02 # subcarrier spacings
  probability: 1.0
