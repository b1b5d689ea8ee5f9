_target_: afdm_torch.PreambleCascade
