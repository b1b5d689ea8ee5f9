"""List where a shipped receiver clearly loses to `mmse`, on the same frames.

The links are all combinations of the options. A receiver that refuses a link is left out there.
"""

import argparse
import contextlib
import itertools
import warnings
from collections.abc import Iterator, Sequence

import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf
from torch import Tensor

import afdm_torch as afdm
from afdm_torch.core.data_folders import CONFIG_FOLDER
from afdm_torch.learned.models import MODELS
from afdm_torch.phy.waveforms import WAVEFORMS
from afdm_torch.receivers.base import observation_for

CONFIGS = {path.stem: path for path in sorted(CONFIG_FOLDER.glob("receiver/*.yaml"))}
CHANNELS = {
    "awgn": afdm.AWGNChannel(),
    "flat": afdm.DoublySelectiveChannel(1, 0, 0),
    "paper": afdm.DoublySelectiveChannel(),
    "tdl_d": afdm.TDLChannel(model="D"),
}
RADIOS = {"none": afdm.Radios(), "paper": afdm.Radios.paper(), "random": afdm.Radios.random()}
OPTIONS = {
    "waveform": list(WAVEFORMS),
    "modulation": ["bpsk", "qpsk", "16qam", "64qam"],
    "channel": list(CHANNELS),
    "iqi": list(RADIOS),
    "csi": ["perfect", "pilot"],
}


def link_of(waveform: str, modulation: str, channel: str, iqi: str, csi: str) -> afdm.Link:
    size, pilots = (128, afdm.Pilots()) if csi == "pilot" else (64, None)
    parts = WAVEFORMS[waveform](size), modulation, CHANNELS[channel], RADIOS[iqi]
    return afdm.Link(*parts, pilots=pilots)


def receiver_of(name: str, link: afdm.Link) -> afdm.Receiver:
    if name not in CONFIGS:
        return afdm.load_receiver(name, link)
    config = OmegaConf.load(CONFIGS[name])
    if name == "fir_cascade":
        config.memory = link.radios.rx.memory
    receiver = instantiate(config, _partial_=True)(link.frame_format)
    if receiver.needs_calibration:
        receiver.calibrate(link.sample(64, 30, afdm.seeded_generator(0, "calibration")))
    return receiver


def error_rates(receiver: afdm.Receiver, frames: afdm.Frames) -> Tensor:
    """Of each frame. An LLR that is not a number counts as an error."""
    llrs = receiver(observation_for(receiver, frames))
    return (((llrs > 0) != frames.bits) | llrs.isnan()).float().mean(-1)


@torch.no_grad()
def losses(link: afdm.Link, names: Sequence[str], snrs: list[float], count: int) -> Iterator[str]:
    """Where a receiver errs a quarter more often than `mmse`, and by 3 standard errors."""
    receivers = {}
    for name in names:
        with contextlib.suppress(afdm.InputError):
            receivers[name] = receiver_of(name, link)
    for snr_db in snrs:
        generator = afdm.seeded_generator(0, "sweep")
        frames = link.sample(count, snr_db, generator, ideal=True, hardware=True)
        plain = error_rates(afdm.MMSE(link.frame_format), frames)
        for name, receiver in receivers.items():
            rates = error_rates(receiver, frames)
            excess = rates - plain
            if excess.mean() > max(plain.mean() / 4, 3 * excess.std() / count**0.5):
                yield f"{name} at {snr_db:g} dB: {rates.mean():.2e} against {plain.mean():.2e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for key, choices in OPTIONS.items():
        parser.add_argument(f"--{key}", nargs="+", choices=choices, default=choices)
    parser.add_argument("--receivers", nargs="+", choices=[*CONFIGS, *MODELS])
    parser.add_argument("--snr-db", nargs="+", type=float, default=[0, 10, 20, 40, 80, 120])
    parser.add_argument("--frames", type=int, default=64)
    given = parser.parse_args()
    names = given.receivers or [*CONFIGS, *MODELS]
    warnings.filterwarnings("ignore", ".*(outside its training range|loses full diversity)")
    for options in itertools.product(*(getattr(given, key) for key in OPTIONS)):
        try:
            link = link_of(*options)
        except afdm.InputError as error:
            print(*options, f"is no link: {error}")
            continue
        for loss in losses(link, names, given.snr_db, given.frames):
            print(*options, loss, flush=True)


if __name__ == "__main__":
    main()
