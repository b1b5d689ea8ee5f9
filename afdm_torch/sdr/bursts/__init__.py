"""Bursts for real radios: writing one, and turning its recording into frames."""
