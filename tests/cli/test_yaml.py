"""Users' YAML files, as people name and type them."""

import re
import sys
from pathlib import Path

import pytest
import yaml
from omegaconf import OmegaConf

from afdm_torch import InputError
from afdm_torch.cli.config_files import read_yaml
from afdm_torch.cli.entry import evaluate, train
from tests.cli.test_data import counts, run


@pytest.fixture
def write(tmp_path, monkeypatch):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    return write


def composed(capsys, line, command=evaluate):
    run(command, f"--cfg job {line}")
    printed = capsys.readouterr()
    return yaml.safe_load(printed.out), printed.err


def test_yml_is_found_in_every_group_that_hydra_composes(write, capsys):
    groups = [
        "waveform",
        "channel",
        "iqi",
        "csi",
        "code",
        "loss",
        "optimizer",
        "scheduler",
        "model",
    ]
    for group in groups:
        write(f"{group}/mine.yml", "mark: 1")
    write("impairments/mine.YML", "_target_: afdm_torch.ADC")
    write("experiment/base.yml", "seed: 7")
    write("experiment/mine.yml", "defaults: [base]")
    line = " ".join(f"{group}=mine" for group in [*groups, "experiment"])
    config, errors = composed(capsys, f"--config-dir . {line} impairments=[mine]", train)
    assert [config[group]["mark"] for group in groups] == [1] * len(groups)
    assert (config["seed"], list(config["impairments"]), errors) == (7, ["mine"], "")


def test_yml_is_found_in_a_package(write, capsys):
    write("yml_configs/__init__.py", "")
    write("yml_configs/experiment/mine.yml", "seed: '7'")
    assert composed(capsys, "hydra.searchpath=[pkg://yml_configs] experiment=mine")[0]["seed"] == 7


def test_a_run_takes_yml_and_quoted_numbers(write, tmp_path):
    write("modulation/pair.yml", "points: ['1', '-1']")
    write("receiver/mine.yml", "_target_: afdm_torch.VAMP\niterations: '2'")
    write("experiment/mine.yml", "waveform: {size: '32'}\nsnr_db: ['10']\nstop: {max_frames: '8'}")
    line = "--config-dir . experiment=mine modulation=pair receivers=mine"
    ((receiver, snr_db, frames, _),) = counts(line, tmp_path / "run")
    assert (receiver, float(snr_db), frames) == ("mine", 10, "8")


def test_yaml_wins_over_yml_with_a_warning(write, capsys):
    write("experiment/mine.yml", "seed: 1")
    write("experiment/mine.yaml", "seed: 2")
    config, errors = composed(capsys, "--config-dir . experiment=mine")
    assert (config["seed"], errors.count("mine.yml is not used")) == (2, 1)


@pytest.mark.parametrize(("text", "count"), [("", 1), ("# @package _global_\n---\n", 1), ("{}", 0)])
def test_an_empty_overlay_draws_one_warning(write, capsys, text, count):
    write("experiment/mine.yaml", text)
    assert composed(capsys, "--config-dir . experiment=mine")[1].count("is empty") == count


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a: '64'", {"a": 64}),
        ('{"a":" -1E-5 ","b":["+3",".5"]}', {"a": -1e-5, "b": [3, 0.5]}),
        ("a: &n '2.50'\nb: *n\nc: 'False'", {"a": 2.5, "b": 2.5, "c": False}),
        (
            "a: !!str '64'\nb: '007'\nc: '1,5'\n'4': 5:30",
            {"a": "64", "b": "007", "c": "1,5", "4": "5:30"},
        ),
        (
            "output_dir: '1.10'\nrun: {digest: '12e4'}",
            {"output_dir": "1.10", "run": {"digest": "12e4"}},
        ),
    ],
)
def test_quoted_numbers_are_numbers_and_names_stay_text(write, text, expected):
    assert repr(OmegaConf.to_container(read_yaml(write("a.yaml", text)))) == repr(expected)


@pytest.mark.parametrize(
    "content",
    [
        "# Größe\na: # für\n  b: 1\n".encode("cp1252"),
        "# 设置\r\na:\r\n  b: 1\r\n".encode("gbk"),
        "a:\n\xa0\xa0b:\xa01\xa0\n".encode(),
        b"a:\n\tb: 1\n",
        b"```yaml\na:\n  b: 1\n```\n",
    ],
)
def test_what_has_one_meaning_is_read(tmp_path, content):
    (tmp_path / "a.yaml").write_bytes(content)
    assert read_yaml(tmp_path / "a.yaml") == {"a": {"b": 1}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a: 1\ndata: 'a #ö'".encode("cp1252"), "line 2, is not UTF-8"),
        (b"a:\n  b:\n\tc: 1\n", "line 3, is not valid YAML"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, content, message):
    (tmp_path / "a.yaml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_yaml(tmp_path / "a.yaml")


def test_a_users_option_wins_unless_its_name_is_reserved(command):
    files = {
        "impairments/clipping": "_target_: afdm_torch.DCOffset",
        "impairments/cfo": "_target_: afdm_torch.ADC",
        "receiver/blanking": "_target_: afdm_torch.Cascade",
        "receiver/mmse": "_target_: afdm_torch.Cascade",
    }
    for name, text in files.items():
        Path(f"own/{name}").parent.mkdir(parents=True, exist_ok=True)
        Path(f"own/{name}.yaml").write_text(text)
    keys = "impairments=[clipping,cfo] snr_db=9 stop.max_frames=2"
    printed = command(f"afdm-eval --config-dir own {keys} receivers=[blanking,mmse]")
    assert re.search(r"impairments: CarrierOffset\(.*\), DCOffset", printed)
    assert re.search(r"blanking +\| channel, Tx IQI.*\n\| mmse +\| channel +\|", printed)
    assert "Clipping(limit" in command(f"afdm-eval {keys} receivers=[mmse] output_dir=b")
