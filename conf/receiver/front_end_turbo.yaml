_target_: afdm_torch.FrontEndEM
turbo: 10
