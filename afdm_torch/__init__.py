"""Differentiable AFDM links with IQ imbalance, and the receivers that undo it."""
