_target_: afdm_torch.LDPC
rate: 0.5
iterations: 20
frames: 1 # that a word is interleaved over
