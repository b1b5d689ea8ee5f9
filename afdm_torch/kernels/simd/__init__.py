"""What the numba kernels are built from. Each works on 16 frames at once, one in each lane."""
