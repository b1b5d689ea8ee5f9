"""Confidence regions from how an estimate moves when each block is left out in turn.

Nothing is assumed of the samples within a block, so colour, bursts and heavy tails are allowed for.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

CONFIDENCE = 0.99
STRICT_CONFIDENCE = 0.9999
"""For the many side tests, whose false alarms add up."""
# Rounding errors in a noise-free signal must not count as evidence.
_RESOLUTION = 1e-6
_FEWEST_DEGREES, _SURE = 2.0, 30.0


@dataclass(frozen=True)
class Estimate:
    """A complex statistic with the covariance of its real and imaginary parts."""

    value: complex
    covariance: np.ndarray
    degrees_of_freedom: float

    def margins(self) -> np.ndarray:
        """Half-widths of the confidence intervals of the real and the imaginary part."""
        import scipy.special

        quantile = scipy.special.stdtrit(self.degrees_of_freedom, (1 + CONFIDENCE) / 2)
        return quantile * np.sqrt(self.covariance.diagonal())

    def differs_from(self, other: complex, confidence: float = CONFIDENCE) -> bool:
        """Whether `other` lies outside the confidence ellipse (Hotelling's test)."""
        gap = np.array([(self.value - other).real, (self.value - other).imag])
        return bool(gap @ np.linalg.solve(self.covariance, gap) > self._critical(confidence))

    def size_range(self) -> tuple[float, float]:
        """The least and the greatest magnitude within the confidence ellipse."""
        angles = np.linspace(0, 2 * np.pi, 360, endpoint=False)
        axes = np.linalg.cholesky(self.covariance * self._critical(CONFIDENCE))
        sizes = np.abs(self.value + np.array([1, 1j]) @ axes @ [np.cos(angles), np.sin(angles)])
        return float(sizes.min()) if self.differs_from(0) else 0.0, float(sizes.max())

    def widened(self, factor: float) -> Estimate:
        """With `factor` times the variance. What is added is well known, and has no direction."""
        added = (factor - 1) * np.trace(self.covariance) / 2 * np.eye(2)
        degrees = max(self.degrees_of_freedom, min(self.degrees_of_freedom * factor**2, _SURE))
        return Estimate(self.value, self.covariance + added, degrees)

    def _critical(self, confidence: float) -> float:
        import scipy.special

        degrees = self.degrees_of_freedom
        return 2 * degrees / (degrees - 1) * float(scipy.special.fdtri(2, degrees - 1, confidence))


def jackknife(statistic: Callable[[np.ndarray], np.ndarray], sums: np.ndarray) -> Estimate:
    """Estimate `statistic` of the total of `sums`, `[block, ...]`. It maps a batch of totals."""
    total, blocks = sums.sum(0, keepdims=True), len(sums)
    values = statistic(np.concatenate([total, total - sums]))
    shifts = values[1:] - values[0]
    parts = np.stack([shifts.real, shifts.imag])
    squares = np.abs(shifts) ** 2 + _RESOLUTION**2 / blocks
    # Neighbours that move alike are not independent: count them as an AR(1) series would.
    likeness = np.clip(np.vdot(shifts[1:], shifts[:-1]).real / squares.sum(), 0, 0.9)
    inflation = (1 + likeness) / (1 - likeness)
    # Satterthwaite: a variance that rests on a few blocks is itself uncertain.
    degrees = min(blocks, 2 * squares.sum() ** 2 / np.square(squares).sum()) / inflation - 1
    degrees = max(float(degrees), _FEWEST_DEGREES)
    # A few blocks can line up by chance, which would leave no variance across that line.
    covariance = parts @ parts.T
    covariance += (np.trace(covariance) / degrees**2 + _RESOLUTION**2) * np.eye(2)
    return Estimate(complex(values[0]), inflation * covariance, degrees)
