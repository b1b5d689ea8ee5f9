"""Error rates and distortion from formulas. Equation numbers are Liu et al.'s, arXiv:2605.01328.

All but `outage_probability` are differentiable. Error rates come in float64, in the shape of
`snr_db` (Es/N0).

>>> from afdm_torch import Link, analysis
>>> f"{analysis.matched_filter_bound(Link(), snr_db=10):.0e}"
'7e-03'
"""

from afdm_torch.analysis.bounds import abep, matched_filter_bound, union_bound
from afdm_torch.analysis.closed_forms import awgn_ber, rayleigh_ber, uncompensated_ber
from afdm_torch.analysis.outage import outage_probability
from afdm_torch.analysis.pairwise import conditional_pep, exact_pep, paper_pep
from afdm_torch.analysis.signal_model import (
    SignalTerms,
    codeword_matrices,
    noise_covariances,
    signal_terms,
)

__all__ = [
    "SignalTerms",
    "abep",
    "awgn_ber",
    "codeword_matrices",
    "conditional_pep",
    "exact_pep",
    "matched_filter_bound",
    "noise_covariances",
    "outage_probability",
    "paper_pep",
    "rayleigh_ber",
    "signal_terms",
    "uncompensated_ber",
    "union_bound",
]
