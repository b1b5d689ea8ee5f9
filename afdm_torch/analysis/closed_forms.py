"""The BER of Gray QAM in closed form: exact with ideal radios, and the floor of an imbalance."""

from __future__ import annotations

import torch
from torch import Tensor

from afdm_torch.analysis.conditions import Conditions, SNRs, conditions_of, noise_variance_at
from afdm_torch.analysis.events import Levels
from afdm_torch.analysis.pairwise import gaussian_tail
from afdm_torch.analysis.signal_model import mirror
from afdm_torch.core.errors import InputError
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.link import Link
from afdm_torch.phy.constellation import Constellation
from afdm_torch.phy.samples import energy

_MIN_SPREAD = 16
_ENTRIES_PER_CHUNK = 2**20
_MAX_ENTRIES = 2**29


def awgn_ber(modulation: str, snr_db: SNRs) -> Tensor:
    r"""The exact BER of Gray QAM in AWGN, with ideal radios.

    .. math::
        \mathrm{BER} = \sum_i c_i \, Q\left( \sqrt{2 d_i^2 / \sigma^2} \right)

    The d are the distances to the thresholds, and the weights c count the bits that crossing one
    costs. For QPSK it is Q(√(Es/N0)).

    Args:
        modulation: The name of BPSK or a square QAM, such as `16qam`.
        snr_db: Es/N0 in dB, as a number, a list or a tensor.

    Returns:
        The BER, in the shape of `snr_db`.

    >>> f"{awgn_ber('qpsk', 9.8):.2e}"
    '1.00e-03'
    """
    snrs, costs = _threshold_snrs(modulation, snr_db)
    return gaussian_tail((2 * snrs).sqrt()) @ costs


def rayleigh_ber(modulation: str, snr_db: SNRs) -> Tensor:
    r"""The exact BER in flat Rayleigh fading: `awgn_ber` under one known CN(0, 1) gain.

    .. math::
        \mathrm{BER} = \sum_i \frac{c_i}{2} \left( 1 - \sqrt{\frac{\gamma_i}{1 + \gamma_i}} \right),
        \quad \gamma_i = d_i^2 / \sigma^2

    Args:
        modulation: The name of BPSK or a square QAM, such as `16qam`.
        snr_db: Es/N0 in dB, as a number, a list or a tensor.

    Returns:
        The BER, in the shape of `snr_db`.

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


def uncompensated_ber(
    link: Link, snr_db: SNRs, *, tx: IQImbalance | None = None, rx: IQImbalance | None = None
) -> Tensor:
    r"""Predict the BER of `MMSE` on AFDM in AWGN, with the error floor of the IQ imbalance.

    With H = I, eq. 9 is

    .. math::
        y = (\mu_{rx} \mu_{tx} + \upsilon_{rx} \upsilon_{tx}^*) x + b A A^T x^* + \bar{w}, \quad
        b = \mu_{rx} \upsilon_{tx} + \upsilon_{rx} \mu_{tx}^*

    AAᵀ spreads each image over many chirps, so it is taken as proper Gaussian noise of variance
    :math:`|b|^2`. That is an approximation, which improves with N. The receiver does not correct
    the gain on x.

    Args:
        link: One with an `AWGNChannel`.
        snr_db: Es/N0 in dB, as a number, a list or a tensor.
        tx: Replaces the link's Tx mixer, as in `union_bound`.
        rx: Replaces its Rx mixer.

    Returns:
        The BER, in the shape of `snr_db`.

    >>> from afdm_torch import AFDM, AWGNChannel
    >>> f"{uncompensated_ber(Link(AFDM(256), channel=AWGNChannel()), snr_db=100):.1e}"
    '2.0e-02'
    """
    conditions = conditions_of(link, tx=tx, rx=rx)
    if conditions.fades:
        raise InputError("the prediction is for the AWGN channel")
    waveform, constellation = link.frame_format.waveform, link.frame_format.constellation
    one_symbol = torch.eye(1, waveform.size, dtype=torch.complex128, device=link.device)
    spread = round(1 / energy(mirror(waveform, one_symbol).detach()).square().sum().item())
    if spread < _MIN_SPREAD:
        raise InputError(
            f"the prediction needs a symbol's image to spread over {_MIN_SPREAD} symbols or more, "
            f"as in AFDM from N = {2 * _MIN_SPREAD}; here it spreads over {spread}"
        )
    variance = noise_variance_at(snr_db).to(one_symbol.device)
    entries = variance.numel() * 2**constellation.bits_per_symbol * len(Levels.of(constellation))
    if entries * len(conditions) > _MAX_ENTRIES:
        raise InputError("too many SNRs for this modulation with random radios", "snr_db")
    chunks = torch.arange(len(conditions)).split(_ENTRIES_PER_CHUNK // entries + 1)
    sums = [_ber(constellation, conditions[cases], variance.flatten()).sum(0) for cases in chunks]
    return (torch.stack(sums).sum(0) / len(conditions)).reshape(variance.shape)


def _ber(constellation: Constellation, cases: Conditions, variance: Tensor) -> Tensor:
    """The BER of each case at each noise variance, `[cases, S]`."""
    both = cases.tx.then(cases.rx)
    noise = (energy(cases.rx.direct) + energy(cases.rx.image)) * variance
    deviation = ((energy(both.image) + noise) / 2).sqrt()
    levels = Levels.of(constellation)
    distances, costs = (part.to(variance) for part in levels.crossings())
    # A quarter turn maps the constellation onto itself, so the real axis stands for both.
    real = levels.amplitudes.to(variance)
    imaginary = real if constellation.axes == 2 else real.new_zeros(1)
    points = real + 1j * imaginary[:, None]
    bias = ((both.direct[..., None] - 1) * points).real
    margins = (distances - bias[..., None]) * distances.sign()
    crossed = gaussian_tail(margins[:, None] / deviation[..., None, None, None])
    return (crossed * costs).sum((-2, -1)).mean(-1)
