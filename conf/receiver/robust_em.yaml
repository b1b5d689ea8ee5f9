_target_: afdm_torch.RobustEM
