"""The settings of a training run that are not Lightning's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from afdm_torch.core.errors import check_field, check_integer, check_number
from afdm_torch.evaluation.snr import snr_points
from afdm_torch.training.losses import check_loss_fields, check_snrs


@dataclass(frozen=True)
class Recipe:
    """What to train on, and the settings of the default loss, optimiser and schedule.

    Args:
        batch_size: Frames in each step, on each rank.
        snr_db: Each frame's Es/N0 is uniform between the lowest and the highest value, in dB.
        learning_rate: Adam's rate at the schedule's peak.
        decay_steps: The length of the learning rate's schedule; by default, of the run.
        snr_emphasis: Weights each frame's loss by its SNR to this power, up to the middle of the
            range.
        imbalance_weight: Of the squared error of the receiver's imbalance estimates. At 0, only
            bits supervise.
        validation_snr_db: The Es/N0 values to validate at, in dB.
        validation_frames: At each validation SNR.
        workers: DataLoader processes that draw frames.
        knee: Above this, a frame's loss grows as its square root, so that lost frames do not rule.

    >>> Recipe(snr_db="10:5:30").snr_range()
    (10.0, 30.0)
    """

    batch_size: int = 128
    snr_db: float | str | Sequence[float] = (8.0, 22.0)
    learning_rate: float = 3e-3
    decay_steps: int | None = None
    snr_emphasis: float = 0.0
    imbalance_weight: float = 0.0
    validation_snr_db: float | str | Sequence[float] = (10.0, 15.0, 20.0)
    validation_frames: int = 2048
    workers: int = 0
    knee: float | None = None

    def __post_init__(self) -> None:
        check_loss_fields(self)
        check_field(self, "batch_size", check_integer, 1, 2**16)
        check_field(self, "learning_rate", check_number, 1e-12, 1e6)
        check_field(self, "validation_snr_db", check_snrs)
        check_field(self, "validation_frames", check_integer, 1, 2**20)
        check_field(self, "workers", check_integer, 0, 256)
        if self.decay_steps is not None:
            check_field(self, "decay_steps", check_integer, 1, 10**12)

    def snr_range(self) -> tuple[float, float]:
        """The lowest and the highest Es/N0 of the training frames, in dB."""
        points = snr_points(self.snr_db)
        return points[0], points[-1]
