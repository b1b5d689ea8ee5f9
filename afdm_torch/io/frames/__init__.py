"""Users' own frames, as a source for training and evaluation."""
