"""torch.compile, torch.export and ONNX."""

import logging
import subprocess
import sys

import pytest
import torch

import afdm_torch as a
from afdm_torch.core.tensors import tensors_in
from tests.oracles import frames_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|full diversity)")
WITHOUT_THE_PACKAGE = """
import sys, torch
sys.modules["afdm_torch"] = None
program, inputs = torch.export.load("out/learned_cascade.pt2").module(), torch.load("inputs.pt")
torch.save([program(*(one[:count] for one in inputs)) for count in (1, 20)], "llrs.pt")
"""


@pytest.fixture(autouse=True)
def _untraced(monkeypatch):
    # With pytest's handler on this logger, torch records a stack for every step.
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "handlers", [])
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "propagate", True)


def real_inputs(observation, knows=a.Knows.EVERYTHING):
    observation = observation.restricted_to(knows)
    return [torch.view_as_real(x) if x.is_complex() else x for x in tensors_in(observation)]


def moved(receiver):
    for weights in receiver.parameters():
        weights.data += 0.02 * torch.randn_like(weights)
    return receiver.eval()


@pytest.mark.parametrize(
    ("build", "settings"),
    [
        (lambda f: a.LearnedUnfolded(f, 2), {"pilots": a.Pilots()}),
        (lambda f: a.BlindEM(f, 1), {"antennas": a.Antennas(2, 2)}),
        (lambda f: a.Cascade(f, a.EPDetector(1)), {"modulation": "8psk"}),
        (lambda f: a.LearnedTransformer(f, 1), {"waveform": a.OCDM(16)}),
    ],
)
@torch.no_grad()
def test_a_fixed_depth_compiles_as_one_graph(build, settings):
    link = a.Link(**settings)
    receiver, observation = moved(build(link.frame_format)), frames_of(link, 3, 12).observation
    torch.compiler.reset()
    found = torch.compile(receiver, backend="eager", fullgraph=True)(observation)
    torch.testing.assert_close(found, receiver(observation), rtol=2e-3, atol=2e-3)


def test_the_command_writes_a_program_that_runs_without_the_package(command):
    command("afdm-export receivers=learned_cascade waveform.size=6 format=pt2 output_dir=out")
    link = a.Link(a.AFDM(6))
    observation = frames_of(link, 20, 15).observation.restricted_to(a.Knows.CHANNEL)
    torch.save(real_inputs(observation), "inputs.pt")
    subprocess.run([sys.executable, "-c", WITHOUT_THE_PACKAGE], check=True)
    expected = a.load_receiver("learned_cascade", link)(observation).detach()
    torch.testing.assert_close(
        torch.load("llrs.pt"), [expected[:1], expected], rtol=1e-3, atol=1e-3
    )
    assert "only used with format=pt2" in command("afdm-export receivers=mmse", fails=True)


def test_an_onnx_model_gives_the_same_llrs(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    link = a.Link(a.AFDM(4), channel=a.DoublySelectiveChannel(max_delay=1))
    receiver, observation = a.Cascade(link.frame_format), frames_of(link, 3, 12).observation
    session = runtime.InferenceSession(a.export_receiver(receiver, link, tmp_path / "a.onnx"))
    names = [
        "samples",
        "noise_variance",
        "channel",
        "tx_direct",
        "tx_image",
        "rx_direct",
        "rx_image",
    ]
    (llrs,) = session.run(
        ["llrs"], {k: x.numpy() for k, x in zip(names, real_inputs(observation), strict=True)}
    )
    torch.testing.assert_close(torch.from_numpy(llrs), receiver(observation), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("build", "settings"),
    [
        (lambda f: a.LearnedFrontEnd(f, 1, 4, ["amplifier", "filters"], stop=False), {}),
        (lambda f: a.VAMP(f, 1, turbo=1, stop=False), {"code": a.LDPC()}),
    ],
)
@torch.no_grad()
def test_with_stopping_off_a_preset_exports(tmp_path, build, settings):
    link = a.Link(a.AFDM(32), **settings)
    receiver, observation = moved(build(link.frame_format)), frames_of(link, 3, 12).observation
    program = torch.export.load(a.export_receiver(receiver, link, tmp_path / "a.pt2")).module()
    found = program(*real_inputs(observation, receiver.knows))
    torch.testing.assert_close(found, receiver(observation), rtol=2e-3, atol=2e-3)


def test_what_cannot_be_exported_is_refused(tmp_path):
    class Branching(a.Receiver):
        def forward(self, observation):
            llrs = torch.view_as_real(observation.samples).flatten(-2)
            return llrs if llrs.sum() > 0 else -llrs

    link = a.Link()
    for kind, message in ((a.FrontEndEM, "no fixed depth"), (Branching, "branches on values")):
        with pytest.raises(a.InputError, match=message):
            a.export_receiver(kind(link.frame_format), link, tmp_path / "a.pt2")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "link",
    [
        lambda: a.Link(a.OFDM(128), "16qam", a.TDLChannel(speed_kmh=0), pilots=a.Pilots(17)),
        lambda: a.Link(
            a.AFDM(32, c1=0.2), a.Constellation(points=[1, 2j]), antennas=a.Antennas(1, 2)
        ),
    ],
)
def test_a_checkpoint_loads_without_its_link(tmp_path, link):
    link = link()
    receiver = moved(a.LearnedUnfolded(link.frame_format, 1))
    loaded = a.load_receiver(a.save_receiver(receiver, link, tmp_path / "a.ckpt"))
    observation = frames_of(link, 2, 12).observation
    torch.testing.assert_close(loaded(observation), receiver(observation), rtol=1e-3, atol=1e-3)
