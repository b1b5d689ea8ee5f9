"""Turns a formula in torch operations into one CPU kernel, and its gradient into another."""
