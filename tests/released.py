"""What a release promised, read off whichever version is imported.

`python -m tests.released > tests/fixtures/release_COMMIT.json` records a release, once.
"""

import dataclasses
import enum
import importlib
import importlib.resources
import inspect
import json
from pathlib import Path

import torch
import yaml

import afdm_torch as a

PACKAGES = ("afdm_torch", "afdm_torch.analysis", "afdm_torch.training")


def parameters(function):
    return [
        [name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for name, one in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def public_names():
    """Each public name with its parameters, or with None if it is not callable."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            if not inspect.isclass(value):
                found[path] = parameters(value) if callable(value) else None
                continue
            found[path] = None if issubclass(value, enum.Enum) else parameters(value.__init__)
            ours = [base for base in value.__mro__ if base.__module__.startswith("afdm_torch")]
            members = {m for base in ours for m in vars(base) if not m.startswith("_")}
            if dataclasses.is_dataclass(value):
                members |= {field.name for field in dataclasses.fields(value)}
            for member in sorted(members):
                function = getattr(value, member, None)
                found[f"{path}.{member}"] = (
                    parameters(function)
                    if inspect.isroutine(function) and callable(function)
                    else None
                )
    return found


def links():
    filtered = a.Mixer(1, 3, i_filter=[1, 0.15], q_filter=[1, -0.12, 0.05])
    hardware = [a.DCOffset(-20), a.PhaseNoise(0.01), a.RappAmplifier(5), a.CarrierOffset(0.1)]
    return {
        "paper": a.Link(),
        "random": a.Link(a.OTFS(64), "16qam", radios=a.Radios.random()),
        "hardware": a.Link(
            a.AFDM(48, c1=0.07), radios=a.Radios(filtered, filtered), impairments=hardware
        ),
        "pilots": a.Link(a.OFDM(128), "64qam", pilots=a.Pilots()),
        "tdl": a.Link(a.AFDM(128), "bpsk", a.TDLChannel(128, "D"), pilots=a.Pilots()),
        "awgn": a.Link(a.OFDM(8), "256qam", a.AWGNChannel()),
        "integer": a.Link(channel=a.DoublySelectiveChannel(3, doppler="integer")),
    }


@torch.no_grad()
def behaviour(link):
    frames = link.sample(2, 15, a.seeded_generator(7))
    kinds = (a.MMSE, a.Cascade, a.VAMP, a.EP, a.BlindEM)
    return {
        "description": link.describe(),
        "samples": torch.view_as_real(frames.observation.samples[1, :3]).flatten().tolist(),
        "llrs": [
            llr
            for kind in kinds
            for llr in kind(link.frame_format)(frames.observation)[1, :2].tolist()
        ],
    }


def later_links():
    """With the parts that the first release lacked."""
    cheap = [
        a.RappAmplifier([3, 7], 2),
        a.CarrierOffset([-0.1, 0.1]),
        a.PhaseNoise(0.01),
        a.DCOffset(-20),
    ]
    spread = a.Mixer(1, 5, filter_spread=[0, 0.08, 0.03])
    wanted = torch.randn(4000, dtype=torch.complex64, generator=a.seeded_generator(1))
    measured = a.MeasuredAmplifier(wanted, wanted / (1 + 0.1 * wanted.abs()), [-1, 1])
    ahead = a.InversePredistorter(1, 3, 5)
    return {
        "cheap": a.Link(a.AFDM(256), "16qam", radios=a.Radios.random(), impairments=cheap),
        "cheap_pilots": a.Link(
            a.AFDM(256), radios=a.Radios.random(), impairments=cheap, pilots=a.Pilots()
        ),
        "filters": a.Link(
            a.AFDM(128),
            radios=a.Radios(spread, spread, per_frame=True),
            impairments=[a.AMPM([2, 6]), measured, a.ADC([6, 8])],
        ),
        "ocdm": a.Link(a.OCDM(32), channel=a.ProfileChannel([0, 2000], [0, -3])),
        "8psk": a.Link(modulation="8psk", impairments=[ahead, a.RappAmplifier(5)]),
        "points": a.Link(modulation=a.Constellation(points=[1, -1, 2j, -2j])),
    }


def receivers(link):
    frame_format = link.frame_format
    kinds = [a.MMSE, a.WidelyLinearMMSE, a.Cascade, a.VAMP, a.FrontEndEM]
    kinds += [] if link.transmitter.predistorters else [a.FrontEndGenie]
    built = {kind.__name__: kind(frame_format) for kind in kinds}
    built["EPDetector"] = a.Cascade(frame_format, a.EPDetector())
    built["without"] = a.FrontEndEM(frame_format, 4, ["filters", "dc"])
    if frame_format.constellation.name in ("qpsk", "16qam"):
        for name in ("learned_unfolded", "learned_blind", "learned_resnet", "learned_front_end"):
            built[name] = a.load_receiver(name, link)
    return built


@torch.no_grad()
def later_behaviour(link):
    frames = link.sample(2, 18, a.seeded_generator(7), hardware=True)
    return {
        "description": link.describe(),
        "samples": torch.view_as_real(frames.observation.samples[1, :3]).flatten().tolist(),
        "llrs": {
            name: receiver(frames.observation)[1, :4].tolist()
            for name, receiver in receivers(link).items()
        },
    }


def configs():
    """The dotted keys of each YAML file, with the class of each `_target_`."""

    def keys(node, prefix):
        for key, value in node.items():
            if isinstance(value, dict):
                yield from keys(value, f"{prefix}{key}.")
            elif key != "defaults":
                yield f"{prefix}{key}={value}" if key == "_target_" else f"{prefix}{key}"

    folder = Path(str(importlib.resources.files("afdm_torch.conf")))
    return {
        path.relative_to(folder).as_posix(): list(keys(yaml.safe_load(path.read_text()) or {}, ""))
        for path in sorted(folder.rglob("*.yaml"))
    }


def checkpoints():
    """The sum of each shipped file's weights."""
    found = {}
    for path in sorted((Path(a.__file__).parents[1] / "checkpoints").glob("*.ckpt")):
        weights = torch.load(path, weights_only=True)["afdm_torch"]["weights"].values()
        found[path.stem] = round(sum(one.double().sum().item() for one in weights), 6)
    return found


if __name__ == "__main__":
    record = {
        "names": public_names(),
        "links": {name: behaviour(link) for name, link in links().items()},
        "later_links": {name: later_behaviour(link) for name, link in later_links().items()},
        "configs": configs(),
        "checkpoints": checkpoints(),
    }
    parts = (
        f'"{name}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        + "\n}"
        for name, part in record.items()
    )
    print("{" + ",\n".join(parts) + "}")
