_target_: afdm_torch.LearnedTransformer
layers: 6
width: 24
