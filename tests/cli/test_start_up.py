"""What is loaded by the time that a command answers, and what it says of a wrong key."""

import gc
import json
import pickle
import subprocess
import sys

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

import afdm_torch
from afdm_torch.cli.arguments import normalise
from afdm_torch.cli.process import import_work

HELPED = ("evaluate", "train", "export", "transmit", "receive", "plot", "iq", "iq measure")
WRONG_FLAGS = {
    "iq correct a b --overwirte": "--overwirte",
    "plot a --metirc ber": "--metirc",
    "plot a -o a.jpg": "must end in",
}
COMPOSED = {
    "evaluate snr=3": "did you mean snr_db?",
    "evaluate output_dir=a waveform.sise=3": "did you mean waveform.size?",
    "evaluate -m hydra/launcher=submitit_local stop.max_frame=1,2": "mean stop.max_frames?",
    "evaluate iqi.tx.phase=1": "did you mean iqi.tx.phase_deg?",
    "evaluate waveform=ofdn": "did you mean ofdm?",
    "evaluate trainer.max_steps=3": "is a key of afdm-train",
    "train +modle=x": "did you mean model?",
    "train --cfg job --resolve": "memory: 0",
    "evaluate waveform=ofdm waveform.c1=1": "no such key in the chosen waveform;",
    "evaluate waveform.max_delay=3": "no such key (did you mean channel.max_delay?)",
    "evaluate output_dir=null": "must be a folder's path",
}
# One process takes the steps from the lightest to the heaviest, and notes what each has loaded.
SCRIPT = """
import contextlib, io, json, sys
from concurrent.futures import ThreadPoolExecutor
from afdm_torch.cli import entry

steps = {}

def note(step, printed=""):
    steps[step] = printed, sorted({name.split(".")[0] for name in sys.modules})

for line in sys.argv[1:]:
    sys.argv = line.split()
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(out):
        with contextlib.suppress(SystemExit):
            getattr(entry, sys.argv[0])()
    note(line, out.getvalue())

import afdm_torch
assert not hasattr(afdm_torch, "__wrapped__")
note("probed")

with ThreadPoolExecutor() as pool:
    list(pool.map(lambda name: getattr(afdm_torch, name), ["Link", "load_receiver", "link"]))
assert afdm_torch.channels.tdl.TDLChannel
assert afdm_torch.core.rebuilding.builder_for("LearnedPredistorter", {})

from afdm_torch import *
from afdm_torch import analysis
Cascade(Link().frame_format), load_receiver("learned_unfolded", Link(radios=Radios.paper()))
note("used")
print(json.dumps(steps))
"""


@pytest.fixture(scope="module")
def steps(tmp_path_factory):
    lines = [*(f"{name} --help" for name in HELPED), *WRONG_FLAGS, *COMPOSED]
    printed = subprocess.check_output(
        [sys.executable, "-c", SCRIPT, *lines], cwd=tmp_path_factory.mktemp("empty")
    )
    return json.loads(printed)


def test_each_step_loads_only_what_it_needs(steps):
    never = {"h5py", "scipy", "matplotlib", "numba", "lightning", "pandas", "sigmf"}
    no_torch = never | {"torch", "numpy", "filelock"}
    no_hydra = no_torch | {"hydra", "omegaconf"}
    expected = {f"{name} --help": ("usage: afdm-", no_hydra) for name in HELPED}
    expected |= {line: (message, no_hydra) for line, message in WRONG_FLAGS.items()}
    expected |= {line: (message, no_torch) for line, message in COMPOSED.items()}
    expected |= {"probed": ("", no_torch), "used": ("", never)}
    for step, (message, unwanted) in expected.items():
        printed, loaded = steps[step]
        assert message in printed, step
        assert not unwanted & set(loaded), step
    assert all(steps[f"{name} --help"][0].count("\n") < 35 for name in HELPED)


@pytest.mark.parametrize("is_first", [True, False])
def test_the_collector_pauses_for_a_commands_own_imports_only(is_first, monkeypatch):
    frozen = []
    monkeypatch.setattr(gc, "freeze", lambda: frozen.append(gc.isenabled()))
    if is_first:
        monkeypatch.delitem(sys.modules, "torch")
    with pytest.raises(ImportError):
        import_work("missing")
    assert gc.isenabled()
    assert frozen == ([False] if is_first else [])


def test_the_package_lists_and_pickles_its_names():
    assert {"Link", "evaluate"} <= set(afdm_torch.__all__) <= set(dir(afdm_torch))
    for value in (getattr(afdm_torch, name) for name in afdm_torch.__all__):
        assert value.__module__.startswith("afdm_torch.")
        assert pickle.loads(pickle.dumps(value)) is value
    with pytest.raises(AttributeError, match="'afdm_torch' has no attribute 'Lnik'"):
        _ = afdm_torch.Lnik


def test_a_misspelt_argument_of_the_trainer_leaves_no_folder(command, tmp_path):
    message = command("afdm-train trainer.max_steps=3 trainer.max_epoch=3", fails=True)
    assert message.startswith("error: trainer.max_epoch: no such key (did you mean max_epochs?)")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("path", ["a b", "", r"C:\runs\a", "ends\\\\", "a=(1),b", "007"])
def test_hydra_reads_a_path_as_it_was_typed(path):
    (override,) = OverridesParser.create().parse_overrides(normalise([f"output_dir={path}"]))
    assert override.value() == path
