_target_: afdm_torch.LearnedRobust
layers: 32 # at most: a frame leaves once it has settled
width: 64
without: [] # pieces to take as ideal
