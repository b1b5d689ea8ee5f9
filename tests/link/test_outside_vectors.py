"""Outputs of three independent MATLAB implementations of AFDM, where they are at hand."""

from pathlib import Path

import numpy as np
import pytest
import torch

from afdm_torch import AFDM, OFDM, OTFS, Paths, Taps, mmse_solve
from afdm_torch.channels.taps import convolve

FILES = sorted((Path(__file__).parents[3] / "shared/data/vectors").glob("*.npz"))


@pytest.mark.skipif(not FILES, reason="the outside vectors are not on this machine")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_every_array_is_matched(path):
    stored = dict(np.load(path))
    given = {name: torch.as_tensor(array).squeeze() for name, array in stored.items()}
    size, prefix = int(given["N"]), int(given["cpp_len"])
    afdm, otfs = AFDM(size, float(given["c1"]), float(given["c2"])), OTFS(size, int(given["K"]))
    transform, sent = afdm.matrix(torch.complex128), afdm.modulate(given["x"])
    ours = {
        "s": sent,
        "demod": afdm.demodulate(given["r_in"]),
        "s_cpp": afdm.add_prefix(sent, prefix),
        "s_ofdm": OFDM(size).modulate(given["x"]),
        "s_otfs": otfs.modulate(given["x"]),
        "demod_otfs": otfs.demodulate(given["r_in"]),
    }
    delay = int(given["delays"].max())
    for kind in ("int", "frac"):
        paths = Paths(given["gains"], given["delays"].long(), given[f"doppler_{kind}"].double())
        taps = Taps.from_response(paths.response(size, delay), afdm)
        received = taps(sent) + given["w"]
        stream = torch.nn.functional.pad(ours["s_cpp"], (delay, 0))
        ours |= {
            f"H_{kind}": taps.matrix(),
            f"Hcp_{kind}": Taps.from_response(paths.response(size, delay), otfs).matrix(),
            f"Heff_{kind}": transform @ taps.matrix() @ transform.mH,
            f"y_{kind}": afdm.demodulate(received),
            f"r_cpp_{kind}": convolve(paths.response(size, delay, lead=prefix), stream),
            f"xhat_mmse_{kind}": afdm.demodulate(
                mmse_solve(taps, received, given["noise_var"][None])[0]
            ),
        }
    inputs = "N c1 c2 K L cpp_len noise_var x r_in w gains delays doppler_int doppler_frac"
    outputs = set(stored) - set(inputs.split())
    assert len(outputs) >= 4
    for name in outputs:
        torch.testing.assert_close(ours[name], given[name], atol=1e-9, rtol=0, msg=name)
