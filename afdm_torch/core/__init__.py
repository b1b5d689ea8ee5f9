"""Errors, seeds, tensors and storage; how an object is described, stored and rebuilt."""
