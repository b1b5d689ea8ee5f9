_target_: afdm_torch.LearnedTracking
trained_layers: 16 # the most iterations for a frame in training
