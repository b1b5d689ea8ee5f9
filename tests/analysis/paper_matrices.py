"""The paper's equations with dense NumPy matrices, sharing no code with the package."""

import numpy as np
import torch

from afdm_torch import AFDM, DoublySelectiveChannel, IQImbalance, Link, Mixer, Radios


def daft(size, c1, c2):
    n = np.arange(size)
    chirp1, chirp2 = (np.diag(np.exp(-2j * np.pi * c * n**2)) for c in (c1, c2))
    return chirp2 @ np.exp(-2j * np.pi * np.outer(n, n) / size) @ chirp1 / np.sqrt(size)


def path_matrix(size, c1, delay, doppler):
    """Γ·Δ·Π^τ of eq. 5."""
    n = np.arange(size)
    prefix = np.where(n < delay, np.exp(-2j * np.pi * c1 * (size**2 - 2 * size * (delay - n))), 1)
    rotation = np.exp(-2j * np.pi * doppler * n / size)
    return np.diag(prefix * rotation) @ np.roll(np.eye(size), delay, 0)


def mu_upsilon(amplitude_db, phase_deg):
    alpha, half = 10 ** (amplitude_db / 10) - 1, np.radians(phase_deg) / 2
    return np.cos(half) + 1j * alpha * np.sin(half), alpha * np.cos(half) - 1j * np.sin(half)


def imbalance(amplitude_db, phase_deg):
    return IQImbalance(*(torch.tensor([value]) for value in mu_upsilon(amplitude_db, phase_deg)))


def codewords(x, c1, c2, geometry, tx, rx):
    """Eqs. 11 to 14 for frames in the rows of x: `[frames, N, P]` each."""
    size = x.shape[-1]
    a, (mu_t, up_t), (mu_r, up_r) = daft(size, c1, c2), mu_upsilon(*tx), mu_upsilon(*rx)
    plain, mirrored = a.conj().T @ x.T, a.T @ x.conj().T
    paths = [path_matrix(size, c1, *path) for path in geometry]
    first = [mu_r * a @ h @ (mu_t * plain + up_t * mirrored) for h in paths]
    second = [up_r * a @ h.conj() @ (mu_t.conj() * mirrored + up_t.conj() * plain) for h in paths]
    return np.transpose(first), np.transpose(second)


def fixed_link(size, geometry, tx=(1, 3), rx=(1, 3), modulation="qpsk", c2=1e-4):
    """AFDM with c1 = 1/(2N), on paths of fixed (delay, Doppler)."""
    delays, shifts = zip(*geometry, strict=True)
    channel = DoublySelectiveChannel(
        len(geometry), max(delays), max(map(abs, shifts)), delays=delays, doppler_shifts=shifts
    )
    return Link(AFDM(size, 1 / (2 * size), c2), modulation, channel, Radios(Mixer(*tx), Mixer(*rx)))
