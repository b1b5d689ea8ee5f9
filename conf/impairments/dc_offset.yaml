dc_offset:
  _target_: afdm_torch.DCOffset
  level_db: -30.0
  probability: 1.0
