"""Real radios: measuring one from its recordings, and bursts over the air."""
