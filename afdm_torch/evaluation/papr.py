"""The peak-to-average power ratio of what a link radiates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_integer, check_kind
from afdm_torch.core.seeding import check_seed, seeded_generator
from afdm_torch.core.tensors import evaluation_mode
from afdm_torch.link.link import Link
from afdm_torch.link.source import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_OVERSAMPLING = 16
_FEWEST_FRAMES = 10  # above a level, for its share to be drawn
_DRAWN_LEVELS = 200


@torch.no_grad()
def papr_db(link: Link, frames: int = 20_000, *, oversampling: int = 1, seed: int = 0) -> Tensor:
    r"""Each frame's peak-to-average power ratio (PAPR), at the antenna and without the prefix.

    .. math::
        \mathrm{PAPR} = 10 \log_{10} \frac{\max_n |s[n]|^2}{\frac{1}{N} \sum_n |s[n]|^2}

    Args:
        link: The one whose transmitter is measured.
        frames: How many to draw.
        oversampling: Interpolates the radiated samples by this factor, to find the peaks between
            them.
        seed: Decides which frames are drawn.

    Returns:
        The ratios in dB, `[frames]`; for several antennas `[frames, Tx]`.

    >>> papr_db(Link(), 100).shape
    torch.Size([100])
    """
    from scipy.signal import resample

    check_kind("link", link, Link, "Link()")
    frames, seed = check_integer("frames", frames, 1, 10**8), check_seed(seed)
    oversampling = check_integer("oversampling", oversampling, 1, MAX_OVERSAMPLING)
    size, batch, ratios = link.frame_format.size, Simulation(link).batch_frames(), []
    with evaluation_mode(link):
        for index, start in enumerate(range(0, frames, batch)):
            drawn = link.draw(batch, seeded_generator(seed, "papr", None, index))
            samples = link.transmit(drawn)[: frames - start, ..., -size:].cpu().numpy()
            power = np.abs(resample(samples, oversampling * size, axis=-1)) ** 2
            ratios.append(power.max(-1) / power.mean(-1))
    return 10 * torch.from_numpy(np.concatenate(ratios)).log10()


def plot_papr(
    values: Mapping[str, Tensor], *, ax: Axes | None = None, size: str = "page"
) -> Figure:
    """Draw the CCDF of the PAPR, in the manner of `Results.plot`.

    Args:
        values: Results of `papr_db`, by label.
        ax: The axes to draw into; by default those of a new figure.
        size: Of a new figure, `page` or `column`.

    Returns:
        The figure.

    >>> plot_papr({"AFDM": papr_db(Link(), 100)}).axes[0].get_xlabel()
    'PAPR (dB)'
    """
    from afdm_torch.evaluation.reports.figures import Chart, line_style

    if not isinstance(values, Mapping) or not all(isinstance(v, Tensor) for v in values.values()):
        raise InputError("must map labels to tensors, as in {'AFDM': papr_db(link)}", "values")
    chart, entries = Chart(ax, size), []
    chart.axes.set_yscale("log")
    for index, (label, ratios) in enumerate(values.items()):
        falling, count = ratios.flatten().sort(descending=True).values.numpy(), ratios.numel()
        spaced = np.geomspace(min(_FEWEST_FRAMES, count), count, _DRAWN_LEVELS)
        ranks = np.unique(spaced.round().astype(int))
        # Staggered, since waveforms often share one curve.
        style = line_style(index, index)
        style["markevery"] = (0.15 * index / len(values), 0.15)
        entries.append((chart.axes.plot(falling[ranks - 1], ranks / count, **style)[0], label))
    return chart.finish("PAPR (dB)", "Share of frames above (CCDF)", entries)
