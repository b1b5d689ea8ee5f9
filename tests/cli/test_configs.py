"""Every shipped config builds, and every pair of options works or is refused with its reason."""

import itertools
import re
from dataclasses import replace
from functools import cache
from importlib.util import find_spec

import pytest
from hydra import compose, initialize_config_module
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from afdm_torch import InputError, StopRule
from afdm_torch.cli.build import build, section
from afdm_torch.cli.config_files import options
from afdm_torch.cli.data import build_source
from afdm_torch.cli.receivers import build_receivers
from afdm_torch.core.data_folders import CONFIG_FOLDER
from afdm_torch.evaluation.counting import count_errors
from afdm_torch.evaluation.monte_carlo import Evaluation
from afdm_torch.learned.checkpoints import read_checkpoint
from afdm_torch.learned.models import MODELS, shipped_checkpoints
from afdm_torch.link.source import Simulation
from afdm_torch.phy.constellation import BITS_PER_SYMBOL
from afdm_torch.receivers.front_end.hardware import FrontEndReceiver
from afdm_torch.training import Recipe
from tests.oracles import frames_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|full diversity)")


read_once = cache(read_checkpoint)


@pytest.fixture(autouse=True)
def _shipped_weights_are_read_once(monkeypatch):
    monkeypatch.setattr("afdm_torch.learned.models.read_checkpoint", read_once)


def names(group):
    return list(options(group, [CONFIG_FOLDER]))


IMPAIRMENTS = [
    "rapp,am_pm,keyed_carrier,swept_carrier,clipping",
    "cfo,phase_noise,carrier,modulated_carrier,spur",
    "dc_offset,adc,impulses,noise_burst,compression",
    "learned_predistorter,inverse_predistorter",
]
FACTORS = {group: names(group) for group in ("waveform", "csi")} | {
    "channel": [name for name in names("channel") if name != "dataset"],
    # The others differ from `random` in their numbers only.
    "iqi": [name for name in names("iqi") if name not in ("training", "cheap")],
    "modulation": list(BITS_PER_SYMBOL),
    "impairments": ["[]", *(f"[{pair}]" for pair in IMPAIRMENTS)],
    "code": names("code") if find_spec("sionna") else ["none"],
}
# The only reasons for which a receiver may decline a link.
REFUSALS = {
    "turbo": "needs a link with a code",
    "preamble": "needs known frames",
    "ml": "would search",
    "circularity": "BPSK is improper",
    "learned": "cannot serve|must be trained",
    "front": "must be told the hardware",
    "robust": "must be told the hardware",
}


def test_the_pairs_cover_every_impairment_that_needs_no_file():
    assert {
        *",".join(IMPAIRMENTS).split(","),
        "measured_amplifier",
        "recorded_interference",
    } == set(names("impairments"))


def pairwise_cover():
    def pairs(row):
        return set(itertools.combinations(enumerate(row), 2))

    candidates = {row: pairs(row) for row in itertools.product(*FACTORS.values())}
    missing = set().union(*candidates.values())
    while missing:
        row = max(candidates, key=lambda row: len(candidates[row] & missing))
        missing -= candidates[row]
        yield " ".join(map("{}={}".format, FACTORS, row))


def composed(command, overrides):
    with initialize_config_module("afdm_torch.conf", version_base="1.3"):
        config = compose(command, overrides.split(), return_hydra_config=True)
    HydraConfig.instance().set_config(config)
    config = OmegaConf.masked_copy(config, [key for key in config if key != "hydra"])
    OmegaConf.set_struct(config, True)
    return config


@pytest.mark.parametrize("overrides", list(pairwise_cover()))
def test_every_receiver_on_every_pair_of_options(overrides, monkeypatch):
    monkeypatch.setattr(Simulation, "batch_frames", lambda self: 4)
    size = 144 if "csi=pilot" in overrides else 64
    config = composed("eval", f"{overrides} waveform.size={size}")
    source = build_source(config)
    frames = replace(frames_of(source.link, 2, 25), message=None)  # to count ahead of the decoder
    for name in [*names("receiver"), *MODELS]:
        config.receivers, kind = [name], "turbo" if "turbo" in name else name.split("_")[0]
        try:
            receiver = build_receivers(config, source)[name]
        except InputError as refusal:
            assert re.search(REFUSALS[kind], str(refusal))  # noqa: PT017
            continue
        if isinstance(receiver, FrontEndReceiver):
            receiver.iterations = 2
        tally = count_errors(name, receiver, frames, source)
        assert tally.bit_errors < 0.45 * tally.bits, name


@pytest.mark.parametrize("experiment", names("experiment"))
def test_every_overlay_builds(experiment):
    if "code: ldpc" in (CONFIG_FOLDER / f"experiment/{experiment}.yaml").read_text():
        pytest.importorskip("sionna")
    if experiment in shipped_checkpoints():
        config = composed("train", f"experiment={experiment}")
        receiver = build(section(config, "model"), build_source(config).frame_format)
        assert MODELS[read_checkpoint(shipped_checkpoints()[experiment]).model] is type(receiver)
        assert Recipe(**section(config, "recipe")).batch_size
    else:
        config = composed("eval", f"experiment={experiment}")
        source = build_source(config)
        stop = StopRule(**section(config, "stop"))
        assert Evaluation(source, build_receivers(config, source), config.snr_db, stop, 0).snrs
