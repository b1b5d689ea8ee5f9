"""Training learned receivers. Only this package knows Lightning."""

from afdm_torch.training.recipe import Recipe
from afdm_torch.training.run import train

__all__ = ["Recipe", "train"]
