_target_: afdm_torch.LearnedOAMP
layers: 10
