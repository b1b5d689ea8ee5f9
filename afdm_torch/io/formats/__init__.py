"""Containers of samples and arrays: WAV, SigMF, raw, text, npy and mat. Nothing of radio."""
