"""Trainable receivers and their checkpoints."""
