import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from afdm_torch import (
    AFDM,
    LDPC,
    MMSE,
    VAMP,
    AWGNChannel,
    InputError,
    Link,
    Radios,
    StopRule,
    evaluate,
)

pytest.importorskip("sionna")


def test_the_code_corrects_errors_and_results_count_the_message():
    def point(code):
        link = Link(AFDM(128), "16qam", AWGNChannel(), Radios(), code=code)
        return evaluate(link, {"mmse": MMSE(link.frame_format)}, 10, stop=StopRule(max_frames=40))[
            "mmse", 10
        ]

    coded, uncoded = point(LDPC(0.5)), point(None)
    assert uncoded.bler == 1
    assert (coded.bits, coded.frame_errors) == (40 * 256, 0)
    assert coded.ebn0_db == pytest.approx(10 - 3.0103, abs=1e-3)
    assert coded.bmi == pytest.approx(3.16, abs=0.06)  # the BICM capacity of 16-QAM at 10 dB


def test_a_code_that_5g_lacks_is_refused():
    with pytest.raises(InputError, match="code: 5G has no"):
        Link(AFDM(8), channel=AWGNChannel(), code=LDPC(0.5))


def test_importing_sionna_leaves_the_global_generator_alone():
    script = (
        "import torch, afdm_torch as a; torch.manual_seed(3); state = torch.get_rng_state();"
        "a.Link(code=a.LDPC()); assert torch.equal(state, torch.get_rng_state())"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(("size", "code"), [(32, LDPC(0.93)), (128, LDPC(0.95, iterations=8))])
def test_a_code_that_cannot_decode_perfect_llrs_is_refused(size, code):
    pytest.importorskip("sionna")
    with pytest.raises(InputError, match=r"code: .*cannot decode even perfect LLRs"):
        Link(AFDM(size), code=code)


def test_8psk_carries_a_code():
    pytest.importorskip("sionna")
    link = Link(modulation="8psk", code=LDPC())
    results = evaluate(link, {"vamp": VAMP(link.frame_format)}, 40, stop=StopRule(max_frames=8))
    assert (results.points[0].bits, results.points[0].bit_errors) == (8 * 96, 0)


def test_a_run_that_sionna_decoded_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures/coded_1f87d6f", tmp_path / "run")
    stored = json.loads((folder / "state.json").read_text())
    before = stored["points"][0]["whole"]

    def resume(code, frames):
        link, stop = Link(code=code), StopRule(max_frames=frames, precision=0)
        receivers = {"mmse": MMSE(link.frame_format)}
        return evaluate(link, receivers, 10, stop=stop, output_dir=folder).points[0]

    assert LDPC().describe() == stored["identity"]["code"] == {"rate": 0.5, "iterations": 20}
    assert resume(LDPC(), before["frames"]).bit_errors == before["bit_errors"]
    extended = resume(LDPC(), before["frames"] + 200)
    assert extended.frames == before["frames"] + 200
    assert 0 < extended.frame_errors - before["frame_errors"] < 30
    with pytest.raises(InputError, match="iterations was 20, is 5"):
        resume(LDPC(iterations=5), before["frames"])
