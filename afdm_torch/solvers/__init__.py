"""The banded MMSE solve and its gradient."""
