"""The examples, as the manual runs them."""

import ast
import re
import shutil
from pathlib import Path

import pytest
import torch

import afdm_torch as a
from tests.parts.families import EXAMPLES

ROOT = EXAMPLES.parents[1]
QUICK = "trainer.max_steps=2 recipe.batch_size=4 recipe.validation_frames=4 trainer.logger=false"
OWN = f"--config-dir {EXAMPLES}"


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*/*.py")), ids=lambda path: path.stem)
def test_an_example_uses_public_names_only(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("afdm_torch"):
            assert node.module == "afdm_torch"
            assert {alias.name for alias in node.names} <= set(a.__all__)
        if isinstance(node, ast.Attribute):
            assert node.attr == "__init__" or not node.attr.startswith("_")


def test_the_manuals_commands_and_listings(command):
    page = next(ROOT.glob("docs/**/own-parts.md")).read_text()
    shutil.copytree(ROOT / "examples", "examples")
    listings = re.findall(r"`(\w+\.py)`[^`]*:\n\n```python\n(.*?)```", page, re.DOTALL)
    assert len(listings) >= 4
    for name, listing in listings:
        assert listing in next(Path("examples").rglob(name)).read_text()
    lines = re.findall(r"^afdm-.*", page.replace("\\\n", " "), re.MULTILINE)
    assert len(lines) >= 4
    for line in lines:
        short = QUICK if line.startswith("afdm-train") else "snr_db=20 stop.max_frames=8"
        command(line, *short.split())
        for folder in ("runs/eval", "runs/train"):  # Two runs in one second would share a name.
            shutil.rmtree(folder, ignore_errors=True)


def test_an_own_tracker_trains_through_the_sequence_and_is_marked(command):
    page = next(ROOT.glob("docs/guides/sequences.md")).read_text()
    assert (
        re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
        in (ROOT / "examples/own_parts/my_tracker.py").read_text()
    )
    link = f"{OWN} iqi=random sequence.frames=4"
    command(f"afdm-train {link} {QUICK} model=own_tracker output_dir=a")
    command(f"afdm-eval {link} receivers=[a/best.ckpt] snr_db=20 stop.max_frames=8 output_dir=b")
    assert a.Results.from_csv("b/results.csv").points[0].knows == "channel, remembers"


def test_every_kind_of_part_trains_and_evaluates_from_yaml(command):
    link = f"{OWN} waveform=hadamard modulation=star8 channel=two_rays"
    command(
        f"afdm-train {link} {QUICK} impairments=[cubic,impulses] model=compensated output_dir=a"
    )
    command(
        f"afdm-eval {link} impairments=[impulses] receivers=[turbo,cascade,a/best.ckpt] "
        "snr_db=20 stop.max_frames=64 output_dir=b"
    )
    points = a.Results.from_csv("b/results.csv").points
    assert points[-1].knows == "channel, trained on one radio pair, own transmitter"
    assert [point.bits for point in points] == [64 * 64 * 3] * 3
    assert points[1].ber < 0.02 < points[0].ber
    complaint = command("afdm-eval receivers=[a/best.ckpt]", fails=True)
    assert "holds the model 'compensated'" in complaint


def test_settings_of_inner_modules_come_from_the_checkpoint(command):
    from my_compensator import Compensated

    changed = "model.inner.iterations=2 model.network.bias=false"
    command(f"afdm-train {OWN} {QUICK} model=compensated {changed} output_dir=a")
    loaded = a.load_receiver("a/best.ckpt", a.Link(), {"Compensated": Compensated})
    assert (loaded.inner.iterations, loaded.network.bias) == (2, None)


def test_a_receiver_saved_in_python_loads_on_the_command_line(command):
    from functools import partial

    from my_compensator import Compensated

    link = a.Link()
    frames = link.frame_format
    receiver = Compensated(frames, torch.nn.Linear(2, 2), a.VAMP(frames, 3, told=False))
    path = a.save_receiver(receiver, link, "saved/mine.ckpt")
    command(f"afdm-eval {OWN} receivers=[{path}] snr_db=10 stop.max_frames=64 output_dir=out")
    expected = a.evaluate(link, {"x": receiver}, 10, stop=a.StopRule(max_frames=64))
    assert a.Results.from_csv("out/results.csv").points[0].ber == expected.points[0].ber

    assert "'Compensated'" in command(f"afdm-eval receivers=[{path}]", fails=True)
    for build in (Compensated, partial(Compensated, network=torch.nn.Identity())):
        with pytest.raises(a.InputError, match=r"'network' was Linear\(in_features=2"):
            a.load_receiver(path, link, {"Compensated": build})


def test_a_receiver_is_moved_to_its_device_and_then_calibrated_on_what_it_may_know(command):
    Path("conf/receiver").mkdir(parents=True)
    Path("conf/receiver/fitted.yaml").write_text("_target_: fitted_receiver.Fitted")
    Path("conf/fitted_receiver.py").write_text("""
from afdm_torch import MMSE

class Fitted(MMSE):
    needs_calibration = True

    def to(self, device):
        print("moved to", device)
        return self

    def calibrate(self, frames):
        print("calibrated with", frames.observation.tx)
""")
    printed = command("afdm-eval --config-dir conf receivers=[fitted] snr_db=9 stop.max_frames=4")
    assert "moved to cpu\ncalibrated with None" in printed


@pytest.mark.parametrize("key", ["vamp.iteratons", "cascade_mrc.detector.iteratons"])
def test_a_misspelt_setting_of_an_unselected_receiver_is_refused(command, key):
    line = "afdm-eval receivers=[mmse] snr_db=10 stop.max_frames=4"
    complaint = command(f"{line} receiver.{key}=2", fails=True)
    assert f"receiver.{key}: no such key (did you mean iterations?)" in complaint
    assert "mmse" in command(f"{line} receiver.{key.replace('tons', 'tions')}=2")
