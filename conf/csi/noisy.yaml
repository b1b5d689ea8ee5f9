_target_: afdm_torch.NoisyCSI
nmse_db: -20.0 # the power of the told channel's error
