_target_: afdm_torch.LearnedFrontEnd
layers: 32 # at most: a frame leaves once it has converged
width: 64
without: [] # pieces to take as ideal
