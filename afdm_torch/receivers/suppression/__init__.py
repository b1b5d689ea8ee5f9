"""Suppressing what no model covers, between two iterations of a receiver."""
