"""A picture of eq. 9: where the mixers send the power of a few active symbols."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from matplotlib.figure import Figure
from torch import Tensor

from afdm_torch.analysis.conditions import conditions_of
from afdm_torch.analysis.signal_model import SignalTerms, signal_terms
from afdm_torch.core.errors import InputError
from afdm_torch.evaluation.reports.figures import COLOURS
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.link import Link
from afdm_torch.phy.samples import energy

# For each stage of the chain, the power of each term at each index.
Spectra = dict[str, dict[str, Tensor]]

_FLOOR_DB = -40
_MARKERS = "osxD"


def term_spectra(link: Link, active: range) -> Spectra:
    """The mean power of each term, `[N]`, when the `active` symbols are independent, the rest 0."""
    case = conditions_of(link)
    if case.fades or case.sampled:
        raise InputError("spectra are drawn for fixed radios on the AWGN channel")
    waveform = link.frame_format.waveform
    symbols = torch.eye(waveform.size, dtype=torch.complex128)[list(active)]
    ideal = IQImbalance.ideal(symbols[:1])
    stages = {
        "ideal radios": (ideal, ideal),
        "behind the Tx mixer": (case.tx, ideal),
        "behind both mixers": (case.tx, case.rx),
    }
    return {
        stage: {
            name: energy(term).sum(0)
            for name, term in signal_terms(waveform, symbols, case.paths, *mixers)._asdict().items()
        }
        for stage, mixers in stages.items()
    }


def plot_spectra(by_waveform: Mapping[str, Spectra]) -> Figure:
    """One row for each waveform and one column for each stage."""
    figure = Figure(figsize=(9, 0.8 + 2 * len(by_waveform)), layout="constrained")
    rows = figure.subplots(len(by_waveform), 3, sharex=True, sharey=True, squeeze=False)
    for row, (waveform, spectra) in zip(rows, by_waveform.items(), strict=True):
        for axes, (stage, terms) in zip(row, spectra.items(), strict=True):
            for index, power in enumerate(terms.values()):
                decibels = 10 * power.detach().log10()
                (shown,) = torch.where(decibels > _FLOOR_DB)
                colour = COLOURS[(0, 1, 3, 6)[index]]
                axes.vlines(shown, _FLOOR_DB, decibels[shown], color=colour, lw=0.5, zorder=1)
                axes.plot(shown, decibels[shown], _MARKERS[index], color=colour, markersize=3.5)
            axes.set_title(f"{waveform}, {stage}", fontsize=9)
            axes.set(xlim=(-1, len(power)), ylim=(_FLOOR_DB, 4))
        row[0].set_ylabel("Power (dB)")
    for axes in rows[-1]:
        axes.set_xlabel("Symbol index")
    labels = [name.replace("_", " ") for name in SignalTerms._fields]
    figure.legend(rows[0, -1].lines, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure
