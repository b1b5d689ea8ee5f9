"""The exact BER of Gray QAM with ideal radios, deciding for the nearest point."""

from __future__ import annotations

from torch import Tensor

from afdm_torch.analysis.inputs import SNRs, noise_variance_at
from afdm_torch.analysis.levels import Levels
from afdm_torch.analysis.pairwise import gaussian_tail
from afdm_torch.phy.constellation import Constellation


def awgn_ber(modulation: str, snr_db: SNRs) -> Tensor:
    """Σ c·Q(√(2d²/σ²)) over the distances d to the thresholds, in the shape of `snr_db`.

    The weights c count the bits that crossing a threshold costs. For QPSK it is Q(√(Es/N0)).

    >>> f"{awgn_ber('qpsk', 9.8):.2e}"
    '1.00e-03'
    """
    snrs, costs = _threshold_snrs(modulation, snr_db)
    return gaussian_tail((2 * snrs).sqrt()) @ costs


def rayleigh_ber(modulation: str, snr_db: SNRs) -> Tensor:
    """Σ c·(1 − √(γ/(1 + γ)))/2 with γ = d²/σ²: `awgn_ber` under one known CN(0, 1) gain.

    >>> f"{rayleigh_ber('bpsk', 30):.2e}"
    '2.50e-04'
    """
    snrs, costs = _threshold_snrs(modulation, snr_db)
    # The same value, without the subtraction that cancels at high SNR.
    return 0.5 / (1 + snrs + (snrs * (1 + snrs)).sqrt()) @ costs


def _threshold_snrs(modulation: str, snr_db: SNRs) -> tuple[Tensor, Tensor]:
    distances, costs = Levels.of(Constellation(modulation)).symmetric_crossings()
    variance = noise_variance_at(snr_db)
    return distances.to(variance).square() / variance[..., None], costs.to(variance)
