_target_: afdm_torch.RobustGenie
