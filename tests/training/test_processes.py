"""Signals and launchers, with real processes on the loopback interface."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from afdm_torch import InputError, LearnedCascade, Link
from afdm_torch.core.storage import exclusive_folder
from afdm_torch.learned.checkpoints import read_checkpoint
from afdm_torch.training import Recipe, train
from afdm_torch.training.ranks import arrange_ranks, serve_on_loopback
from tests.training.test_training import At

BIN = Path(sys.executable).parent
QUICK = "recipe.batch_size=4 recipe.validation_frames=4 trainer.logger=false output_dir=out"
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1", "AFDM_TORCH_FUSION": "0"}


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_ends_train_with_its_status_and_a_line(tmp_path, capsys, number, status):
    link, before = Link(), signal.signal(signal.SIGINT, signal.default_int_handler)
    trainer = {"val_check_interval": 2, "logger": False}
    trainer["callbacks"] = At(3, lambda _: signal.raise_signal(number))
    with pytest.raises(SystemExit) as stopped:
        train(
            LearnedCascade(link.frame_format),
            link,
            tmp_path,
            recipe=Recipe(4, validation_frames=4),
            trainer=trainer,
        )
    assert stopped.value.code == status
    assert f"to resume from {tmp_path / 'last.ckpt'}" in capsys.readouterr().err
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_sigterm_stops_every_rank_before_the_lock_goes(tmp_path):
    line = f"{QUICK} trainer.devices=2 trainer.strategy=ddp_find_unused_parameters_true"
    line += " trainer.max_steps=1000000 trainer.val_check_interval=5"
    one_slurm_task = {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "0"}
    with subprocess.Popen(
        [BIN / "afdm-train", *line.split()],
        cwd=tmp_path,
        env=os.environ | LOOPBACK | one_slurm_task,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            deadline = time.monotonic() + 180
            while not (tmp_path / "out/last.ckpt").exists():
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.05)
            ranks = [
                one
                for one in psutil.Process(process.pid).children()
                if "spawn_main" in str(one.cmdline())
            ]
            listening = {
                one.laddr.ip
                for member in (psutil.Process(process.pid), *ranks)
                for one in member.net_connections()
                if one.status == "LISTEN"
            }
            assert listening == {"127.0.0.1"}
            process.terminate()
            while time.monotonic() < deadline:
                try:
                    with exclusive_folder(tmp_path / "out"):
                        break
                except InputError:
                    time.sleep(0.001)
            assert [rank.is_running() for rank in ranks] == [False, False]
            assert "to resume from out/last.ckpt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 143


def test_the_ranks_of_torchrun_train_in_parallel(tmp_path):
    # What torchrun sets; its own rendezvous would listen on every interface.
    shared = {
        "TORCHELASTIC_RUN_ID": "test",
        "WORLD_SIZE": "2",
        "LOCAL_WORLD_SIZE": "2",
        "GROUP_RANK": "0",
    }
    with serve_on_loopback() as store:
        ranks = [
            subprocess.Popen(
                [BIN / "afdm-train", *QUICK.split(), "trainer.max_steps=2"],
                cwd=tmp_path,
                env=os.environ | LOOPBACK | shared | store | {"RANK": rank, "LOCAL_RANK": rank},
                stdout=subprocess.PIPE,
                text=True,
            )
            for rank in "01"
        ]
        try:
            printed = [rank.communicate(timeout=180)[0] for rank in ranks]
        finally:
            for rank in ranks:
                rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0]
    assert ["Checkpoint" in text for text in printed] == [True, False]
    assert read_checkpoint(tmp_path / "out/last.ckpt").training["settings"]["ranks"] == 2


def test_slurms_tasks_become_ranks_or_get_advice(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    with pytest.raises(InputError, match="srun --ntasks-per-node=N"):
        arrange_ranks({"devices": 1})
    monkeypatch.setenv("SLURM_NTASKS_PER_NODE", "2")
    monkeypatch.setenv("SLURM_STEP_ID", "0")
    arrange_ranks(settings := {"devices": 1})
    assert (settings["devices"], settings["num_nodes"]) == (2, 2)
    with pytest.raises(InputError, match="devices: is 3, but srun gives 2"):
        arrange_ranks({"devices": 3})
