"""What exists only for speed: SIMD lanes, and formulas fused into kernels."""
