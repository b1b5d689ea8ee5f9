_target_: afdm_torch.VAMP
iterations: 12
turbo: 10
