"""The settings of a training run that are not Lightning's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from afdm_torch.core.errors import InputError, check_integer, check_number
from afdm_torch.evaluation.snr import snr_points


@dataclass(frozen=True)
class Recipe:
    """What to train on, and the settings of the default loss, optimiser and schedule."""

    batch_size: int = 128
    """Frames in each step, on each rank."""
    snr_db: float | str | Sequence[float] = (8.0, 22.0)
    """Each frame's Es/N0 is uniform between the lowest and the highest value."""
    learning_rate: float = 3e-3
    decay_steps: int | None = None
    """The length of the learning rate's schedule; by default, of the run."""
    snr_emphasis: float = 0.0
    """Weights each frame's loss by its SNR to this power, up to the middle of the range."""
    imbalance_weight: float = 0.0
    """Of the squared error of the receiver's imbalance estimates. At 0, only bits supervise."""
    validation_snr_db: float | str | Sequence[float] = (10.0, 15.0, 20.0)
    validation_frames: int = 2048
    """At each validation SNR."""
    workers: int = 0
    """DataLoader processes that draw frames."""
    knee: float | None = None
    """Above this, a frame's loss grows as its square root, so that lost frames do not rule."""

    def __post_init__(self) -> None:
        vars(self).update(
            batch_size=check_integer("batch_size", self.batch_size, 1, 2**16),
            snr_db=snr_points(self.snr_db),
            learning_rate=check_number("learning_rate", self.learning_rate, 1e-12, 1e6),
            snr_emphasis=check_number("snr_emphasis", self.snr_emphasis, 0, 2),
            imbalance_weight=check_number("imbalance_weight", self.imbalance_weight, 0, 1e6),
            validation_frames=check_integer("validation_frames", self.validation_frames, 1, 2**20),
            workers=check_integer("workers", self.workers, 0, 256),
        )
        if self.knee is not None:
            check_number("knee", self.knee, 1e-9, 1e3)
        if self.decay_steps is not None:
            check_integer("decay_steps", self.decay_steps, 1, 10**12)
        try:
            vars(self).update(validation_snr_db=snr_points(self.validation_snr_db))
        except InputError as error:
            raise InputError(error.reason, "validation_snr_db") from None

    def snr_range(self) -> tuple[float, float]:
        """The lowest and the highest SNR of the training frames."""
        points = snr_points(self.snr_db)
        return points[0], points[-1]
