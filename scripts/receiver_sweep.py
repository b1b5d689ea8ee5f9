"""Hold every shipped receiver to three rules, on links that cover every pair of options.

1. Its errors are at most twice what its LLRs predict, unless it ignores a flaw by design.
2. Its BER does not rise with the SNR, or with twice the receive antennas.
3. If it iterates, it does not lose to the linear receiver with the same knowledge.

A rule counts as broken only beyond three standard errors, and the last two only by a quarter or
more. A receiver that refuses a link is left out there. Any other exception is a finding too.
"""

import argparse
import contextlib
import itertools
import random
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf
from torch import Tensor

import afdm_torch as afdm
from afdm_torch.core.data_folders import CONFIG_FOLDER
from afdm_torch.kernels.fusion.decorator import plain_torch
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
KNOWLEDGE = {
    "perfect": {},
    "noisy": {"csi": afdm.NoisyCSI(-25)},
    "pilot": {"pilots": afdm.Pilots()},
    "superimposed": {"pilots": afdm.SuperimposedPilots()},
}
CODES = {"none": None, "ldpc": afdm.LDPC(), "interleaved": afdm.Interleaved(afdm.LDPC(), 2)}
OPTIONS = {
    "waveform": list(WAVEFORMS),
    "modulation": ["bpsk", "qpsk", "16qam", "64qam"],
    "channel": list(CHANNELS),
    "iqi": list(RADIOS),
    "csi": list(KNOWLEDGE),
    "antennas": ["1x1", "1x2", "1x4", "2x2"],
    "correlation": ["low", "high"],
    "code": list(CODES),
    "size": ["64", "128"],
    "precision": ["single", "double"],
    "fusion": ["on", "off"],
}
# These take some imbalance for absent, or for that of the one pair of radios that they learned.
IGNORE_A_FLAW = {"mmse", "wl_mmse_rx", "circularity", "ml_unaware", "ml_paper", "learned_cascade"}
IGNORE_A_FLAW |= {"fir_cascade"}  # It too learns one pair.
OWN_LOOPS = {"ep", "cascade_ep", "learned_oamp"}
Case = dict[str, str]


@cache
def link_of(
    waveform: str,
    modulation: str,
    channel: str,
    iqi: str,
    csi: str,
    antennas: str = "1x1",
    correlation: str = "low",
    code: str = "none",
    size: str = "64",
    precision: str = "single",
    fusion: str = "on",
) -> afdm.Link:
    parts = WAVEFORMS[waveform](int(size)), modulation, CHANNELS[channel], RADIOS[iqi]
    ends = afdm.Antennas(*map(int, antennas.split("x")), correlation)
    link = afdm.Link(*parts, antennas=ends, code=CODES[code], **KNOWLEDGE[csi])
    return link.double() if precision == "double" else link


def covering_cases(options: Mapping[str, Sequence[str]], seed: int = 0) -> Iterator[Case]:
    """Greedily: each is the valid link, of some random ones, with the most pairs still wanted."""

    def pairs(case: Case) -> set[tuple]:
        return set(itertools.combinations(case.items(), 2))

    draws, values = random.Random(seed), [[(k, x) for x in xs] for k, xs in options.items()]
    wanted = {pair for two in itertools.combinations(values, 2) for pair in itertools.product(*two)}
    while wanted:
        needed = min(wanted)
        some = (
            {k: draws.choice(xs) for k, xs in options.items()} | dict(needed) for _ in range(200)
        )
        for case in sorted(some, key=lambda case: -len(pairs(case) & wanted)):
            with contextlib.suppress(afdm.InputError):
                link_of(**case)
                wanted -= pairs(case)
                yield case
                break
        else:
            print(f"no link has {dict(needed)}")
            wanted.remove(needed)


def receiver_of(name: str, link: afdm.Link) -> afdm.Receiver:
    if name not in CONFIGS:
        return afdm.load_receiver(name, link)
    config = OmegaConf.load(CONFIGS[name])
    if name == "fir_cascade":
        config.memory = link.radios.rx.memory
    receiver = instantiate(config, _partial_=True)(link.frame_format).eval()
    if receiver.needs_calibration:
        receiver.calibrate(link.sample(64, 30, afdm.seeded_generator(0, "calibration")))
    return receiver


@dataclass(frozen=True)
class Counts:
    """Shares of each frame's bits. An LLR that is not a number counts as wrong."""

    wrong: Tensor
    predicted: Tensor
    lost: Tensor
    """With a code, 1 for a frame whose message is wrong; else as `wrong`."""


@torch.no_grad()
def counted(receiver: afdm.Receiver, link: afdm.Link, snr_db: float, count: int) -> Counts:
    frames = link.sample(
        count, snr_db, afdm.seeded_generator(0, "sweep"), ideal=True, hardware=True
    )
    llrs = receiver(observation_for(receiver, frames))
    wrong = lost = (((llrs > 0) != frames.bits) | llrs.isnan()).double().mean(-1)
    if link.code is not None:
        message = link.code.decode(llrs, link.frame_format.constellation.bits_per_symbol)
        lost = (message != frames.message).any(-1).double()
    return Counts(wrong, (-llrs.abs()).sigmoid().double().mean(-1), lost)


def exceeds(own: Tensor, limit: Tensor, share: float = 0.25) -> bool:
    """By that share of the limit, and by three standard errors."""
    excess = own - limit
    return bool(excess.mean() > max(share * limit.mean(), 3 * excess.std() / len(excess) ** 0.5))


def findings(case: Case, name: str, snrs: Sequence[float], count: int) -> Iterator[str]:
    """The rules that a receiver breaks on a link. It raises `InputError` if it refuses that."""
    link, (tx, rx) = link_of(**case), map(int, case["antennas"].split("x"))
    receiver = receiver_of(name, link)
    iterates = isinstance(receiver, afdm.IterativeReceiver) or name in OWN_LOOPS
    linear = afdm.WidelyLinearMMSE if afdm.Knows.RX_IMBALANCE in receiver.knows else afdm.MMSE
    curve = {snr: counted(receiver, link, snr, count) for snr in sorted(snrs)}
    for snr, own in curve.items():
        rate = f"{name} at {snr:g} dB: a BER of {own.wrong.mean():.1e}"
        if name not in IGNORE_A_FLAW and exceeds(own.wrong, 2 * own.predicted, share=0):
            yield f"{rate}, where its LLRs predict {own.predicted.mean():.1e}"
        for lower in (one for one in curve if one < snr and name not in IGNORE_A_FLAW):
            if exceeds(own.wrong, curve[lower].wrong):
                yield f"{rate}, after {curve[lower].wrong.mean():.1e} at {lower:g} dB"
                break
        rival = counted(linear(link.frame_format), link, snr, count).lost if iterates else own.lost
        if exceeds(own.lost, rival):
            yield f"{rate}; it loses {own.lost.mean():.1e}, {linear.__name__} {rival.mean():.1e}"
    with contextlib.suppress(afdm.InputError):
        wider, snr = link_of(**case | {"antennas": f"{tx}x{2 * rx}"}), sorted(snrs)[len(snrs) // 2]
        more, fewer = counted(receiver_of(name, wider), wider, snr, count).wrong, curve[snr].wrong
        if name not in IGNORE_A_FLAW and exceeds(more, fewer):
            rates = f"a BER of {fewer.mean():.1e}, and {more.mean():.1e}"
            yield f"{name} at {snr:g} dB: {rates} with twice the receive antennas"


def losses(link: afdm.Link, names: Sequence[str], snrs: list[float], count: int) -> Iterator[str]:
    """Where a receiver of any kind makes clearly more errors than `mmse`."""
    for name in names:
        with contextlib.suppress(afdm.InputError):
            receiver = receiver_of(name, link)
            for snr in snrs:
                own, plain = (
                    counted(one, link, snr, count).wrong
                    for one in (receiver, afdm.MMSE(link.frame_format))
                )
                if exceeds(own, plain):
                    yield f"{name} at {snr:g} dB: {own.mean():.2e} against {plain.mean():.2e}"


def swept(
    case: Case, names: Sequence[str], snrs: Sequence[float], count: int
) -> tuple[int, list[str]]:
    """How many of the receivers support a link, and their findings."""
    supported, found = 0, []
    with plain_torch() if case["fusion"] == "off" else contextlib.nullcontext():
        for name in names:
            try:
                found += findings(case, name, snrs, count)
                supported += 1
            except afdm.InputError:
                pass
            except Exception as error:
                found.append(f"{name} raises {error!r}")
    return supported, found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for key, choices in OPTIONS.items():
        parser.add_argument(f"--{key}", nargs="+", choices=choices, default=choices)
    parser.add_argument("--receivers", nargs="+", choices=[*CONFIGS, *MODELS])
    parser.add_argument("--snr-db", nargs="+", type=float, default=[8, 20, 50])
    parser.add_argument("--frames", type=int, default=48)
    parser.add_argument("--seed", type=int, default=0, help="chooses the links")
    parser.add_argument("--against-mmse", action="store_true", help="list losses to mmse instead")
    given, totals = parser.parse_args(), torch.zeros(3, dtype=torch.int64)
    work = given.receivers or [*CONFIGS, *MODELS], given.snr_db, given.frames
    warnings.filterwarnings("ignore", ".*(outside its training range|loses full diversity)")
    for case in covering_cases({key: getattr(given, key) for key in OPTIONS}, given.seed):
        supported, found = (
            (0, [*losses(link_of(**case), *work)]) if given.against_mmse else swept(case, *work)
        )
        print(
            " ".join(f"--{key} {value}" for key, value in case.items()),
            *found,
            sep="\n  ",
            flush=True,
        )
        totals += torch.tensor([1, supported, len(found)])
    print("{} links, {} cases with a receiver, {} findings".format(*totals.tolist()))
    sys.exit(bool(totals[2]))


if __name__ == "__main__":
    main()
