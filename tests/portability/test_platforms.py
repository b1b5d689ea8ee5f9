"""Windows, a Mac's shell, low precision, and the smallest batches."""

import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer

import afdm_torch as a
from afdm_torch.kernels.fusion import decorator
from afdm_torch.training import FramesDataModule, ReceiverModule, Recipe, ranks
from tests.oracles import frames_of

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*/*.md"))]


def commands(page):
    return "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL))


def test_no_documented_command_has_brackets_that_zsh_would_expand():
    unquoted = {page.name: re.sub(r"'[^']*'|\"[^\"]*\"| #.*", "", commands(page)) for page in PAGES}
    assert {
        name: found for name, text in unquoted.items() if (found := re.findall(r".*[][*].*", text))
    } == {}


@pytest.mark.skipif(not shutil.which("zsh"), reason="needs zsh")
def test_the_readmes_commands_run_under_zsh(tmp_path):
    lines = [line for line in commands(PAGES[0]).splitlines() if line.startswith("afdm-")]
    short = {"afdm-eval": "stop.max_frames=2", "afdm-train": "trainer.max_steps=1 model.layers=1"}
    short["afdm-train"] += " recipe.batch_size=2 recipe.validation_frames=2 trainer.logger=false"
    script = "\n".join(f"{line.split(' #')[0]} {short[line.split()[0]]}" for line in lines)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "AFDM_TORCH_FUSION": "0"}
    subprocess.run(["zsh", "-fec", script], cwd=tmp_path, env=environment, check=True)
    assert len(list(tmp_path.rglob("results.csv"))) == len(list(tmp_path.rglob("best.ckpt"))) == 1


@pytest.mark.draws
def test_output_under_cp1252_spells_what_it_lacks(command, monkeypatch):
    output = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", output)
    command("afdm-eval receivers=[cascade] snr_db=20 target=0.2 stop.max_frames=15 labels=[α漢]")
    for name in ("eval", "train", "export", "transmit", "receive"):
        command(f"afdm-{name} --help")
    output.seek(0)
    assert re.search(r"alpha\\u6f22 .* <= 20", output.read())


def test_a_file_that_is_open_in_excel_does_not_end_a_run(command, monkeypatch):
    line = "afdm-eval receivers=[mmse] stop.max_frames=2 output_dir=a"
    Path("a").mkdir()
    Path("a/results.csv").touch()
    replace = Path.replace

    def as_on_windows(source, target):
        if target.name == "results.csv":
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    assert "results.csv is in use" in command(line, "snr_db=10")
    assert len(a.Results.from_csv("a/results.new.csv").points) == 1


def test_windows_gets_a_store_without_libuv(monkeypatch):
    store, asked = ranks.TCPStore, []
    monkeypatch.setattr(ranks, "TCPStore", lambda *x, **k: asked.append(k) or store(*x, **k))
    monkeypatch.setattr(ranks.sys, "platform", "win32")
    with ranks.serve_on_loopback() as environment:
        assert int(environment["MASTER_PORT"])
    assert asked[0]["use_libuv"] is False


@pytest.mark.parametrize("build", [a.LearnedRobust, a.LearnedUnfolded, a.LearnedTransformer])
@pytest.mark.filterwarnings("ignore")
def test_a_trainer_in_bfloat16_leaves_the_signals_their_precision(build, tmp_path):
    link, recipe = a.Link(), Recipe(batch_size=2, validation_frames=2, validation_snr_db=10)
    receiver, observation = build(link.frame_format, 2), frames_of(link, 2, 15).observation
    settings = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(precision="bf16-mixed", max_steps=1, default_root_dir=tmp_path, **settings)
    trainer.fit(ReceiverModule(receiver, link, recipe), FramesDataModule(link, recipe))
    expected = receiver.eval()(observation)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(receiver(observation), expected)


@torch.no_grad()
def test_one_frame_alone_takes_the_kernels_too(monkeypatch):
    link = a.Link()
    receiver, observation = a.VAMP(link.frame_format, 2), frames_of(link, 1, 12).observation
    expected, find, found = receiver(observation), decorator._kernel_for, []
    monkeypatch.setattr(decorator, "FEWEST_IN_A_RECEIVER", 1)
    monkeypatch.setattr(decorator, "_kernel_for", lambda *x: found.append(find(*x)) or found[-1])
    torch.testing.assert_close(receiver(observation), expected, rtol=1e-3, atol=1e-3)
    assert sum(one is not None for one in found) > 8
