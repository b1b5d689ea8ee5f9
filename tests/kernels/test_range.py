"""Every fused function against its plain self, on what links and receivers really hand it.

Each batch spans all the SNRs that a link accepts. A kernel may miss the double-precision result by
a multiple of what single precision explains: plain torch's own error, and the effect of rounding
the inputs, the products and the quotients some other way.
"""

import ast
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import afdm_torch as a
from afdm_torch.core.tensors import cast
from afdm_torch.evaluation.counting import count_errors
from afdm_torch.kernels import fallback
from afdm_torch.kernels.fusion import decorator
from afdm_torch.link.link import MAX_SNR_DB, MIN_SNR_DB
from afdm_torch.link.source import Simulation
from afdm_torch.phy.constellation import BITS_PER_SYMBOL

pytestmark = pytest.mark.filterwarnings("ignore:.*training range", "ignore:AFDM loses")
SNRS = torch.cat([torch.linspace(MIN_SNR_DB, MAX_SNR_DB, 18), torch.tensor([-50, 20, 120] * 2)])
PATH_GAINS = torch.tensor([1] * 18 + [0] * 3 + [1e-4] * 3)
EPSILON, SLACK = torch.finfo(torch.float32).eps, 30
EXTREME = a.Radios(a.Mixer(alpha=0.99, phase_deg=85), a.Mixer(alpha=-0.99, phase_deg=-85))
FILTERED = a.Mixer(0.5, 2, i_filter=[1, 0.1], q_filter=[1, -0.05])
CHEAP = [a.RappAmplifier(5), a.CarrierOffset(), a.PhaseNoise(), a.DCOffset(-25)]


def cases():
    """Links, each with its receivers. A fused function that none of them calls fails the test."""

    def shipped(name, link):
        receiver = a.load_receiver(name, link)
        receiver.iterations = 2
        return receiver

    for modulation in (*BITS_PER_SYMBOL, a.Constellation("8psk", trainable=True)):
        link = a.Link(modulation=modulation)
        yield link, [a.Cascade(link.frame_format), a.VAMP(link.frame_format, 2)]
    for radios in (a.Radios.random(), EXTREME, a.Radios()):
        link = a.Link(radios=radios)
        kinds = (a.Cascade, a.WidelyLinearMMSE, a.VAMP, a.BlindEM)
        yield (
            link,
            [*(kind(link.frame_format) for kind in kinds), shipped("learned_unfolded", link)],
        )
    link = a.Link(a.OFDM(64), "16qam", a.TDLChannel(model="D"), a.Radios(FILTERED, FILTERED))
    yield link, [a.Cascade(link.frame_format), a.EP(link.frame_format)]
    link = a.Link(a.AFDM(120), "16qam", pilots=a.Pilots())
    yield link, [a.Cascade(link.frame_format), a.VAMP(link.frame_format, 2)]
    for radios in (a.Radios.paper(), EXTREME):
        link = a.Link(modulation="16qam", radios=radios, impairments=CHEAP)
        yield link, [shipped("learned_front_end", link), a.FrontEndGenie(link.frame_format, 2)]
    link = a.Link(a.AFDM(32), antennas=a.Antennas(2, 2))
    yield link, [a.VAMP(link.frame_format, 2)]


def fused_functions():
    """The file, the line and the name of each."""
    return {
        (str(path), min(mark.lineno for mark in one.decorator_list), one.name)
        for path in Path(a.__file__).parent.rglob("*.py")
        for one in ast.walk(ast.parse(path.read_text()))
        if any("fused" in ast.unparse(mark) for mark in getattr(one, "decorator_list", ()))
    }


def nudged(one):
    return one * (1 + EPSILON * torch.randn(one.shape).double()) if is_real(one) else one


class RandomRounding(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        result = operation(*arguments, **keywords or {})
        is_rounded = operation.overloadpacket in (torch.ops.aten.mul, torch.ops.aten.div)
        return nudged(result).to(result.dtype) if is_rounded else result


class Referee:
    """Stands in for the search for a kernel, and compares each kernel that is found."""

    def __init__(self):
        self.find, self.compared = decorator._kernel_for, set()
        self.calls, self.is_comparing = Counter(), False

    def __call__(self, function, has_samples, arguments, keywords):
        if self.is_comparing:  # It is a part of the kernel that is being compared.
            self.compared.add(function)
            return None
        found = self.find(function, has_samples, arguments, keywords)
        if found is not None and self.calls[found[0]] < 2:
            self.calls[found[0]] += 1
            self.compared.add(function)
            self.is_comparing = True
            with torch.enable_grad():
                self.compare(function, (arguments, keywords), *found)
            self.is_comparing = False
        return found

    def compare(self, function, given, formula, _, frames, tensors):
        arguments, keywords = given
        nest = decorator._take_apart((*arguments, *keywords.values()), [], decorator._TENSORS)

        def plain(inputs):
            values = decorator._put_together(nest, iter(inputs))
            if any(one.dtype in (torch.float64, torch.complex128) for one in inputs):
                values = [torch.float64 if one is torch.float32 else one for one in values]
            named = dict(zip(keywords, values[len(arguments) :], strict=True))
            results = []
            found = function(*values[: len(arguments)], **named)
            decorator._take_apart(found, results, decorator._TENSORS)
            return results

        ours = with_gradients(lambda inputs: formula(inputs, frames), tensors)
        single, doubles = with_gradients(plain, tensors), cast(tuple(tensors), torch.float64)
        exact = with_gradients(plain, doubles)
        with RandomRounding():
            near = [with_gradients(plain, list(map(nudged, doubles))) for _ in range(3)]
        for name, truth in exact.items():
            explained = [largest(one[name] - truth, frames) for one in (single, *near)]
            floor = EPSILON * largest(truth, frames) + 1e-30
            excess = largest(ours[name] - truth, frames) / (sum(explained) + floor)
            # Where plain torch overflows too, there is nothing to match.
            excess = excess.nan_to_num(torch.inf).where(sum(explained).isfinite(), 0)
            place = f"{function.__qualname__}, {name}, frame {excess.argmax()}"
            assert excess.max().item() <= SLACK, place


def is_real(tensor):
    return tensor.is_floating_point() or tensor.is_complex()


def largest(values, frames):
    """For each frame, or for all if they share the tensor."""
    return values.abs().reshape(frames if values.shape[:1] == (frames,) else 1, -1).amax(1)


def with_gradients(function, tensors):
    inputs = [one.detach().requires_grad_(is_real(one)) for one in tensors]
    results, generator = function(inputs), torch.Generator().manual_seed(0)
    found = {f"result {k}": one.detach() for k, one in enumerate(results) if is_real(one)}
    weights = [torch.randn(x.shape, dtype=torch.complex64, generator=generator) for x in results]
    loss = sum((one * weight).real.sum() for one, weight in zip(results, weights, strict=True))
    if loss.requires_grad:
        wanted = {f"gradient {k}": one for k, one in enumerate(inputs) if one.requires_grad}
        gradients = torch.autograd.grad(loss, list(wanted.values()), materialize_grads=True)
        found |= dict(zip(wanted, gradients, strict=True))
    return found


@torch.no_grad()
def test_every_fused_function_equals_its_plain_self(monkeypatch):
    referee = Referee()
    monkeypatch.setattr(decorator, "_kernel_for", referee)
    for link, receivers in cases():
        referee.calls.clear()
        drawn = link.draw(len(SNRS), a.seeded_generator(0))
        paths = replace(
            drawn.paths, gains=(drawn.paths.gains.movedim(0, -1) * PATH_GAINS).movedim(-1, 0)
        )
        frames = link(replace(drawn, paths=paths), SNRS, hardware=True)
        for receiver in receivers:
            referee.calls.clear()
            count_errors("receiver", receiver, frames, Simulation(link))
    assert not fallback.failed
    codes = [function.__code__ for function in referee.compared]
    assert {(x.co_filename, x.co_firstlineno, x.co_name) for x in codes} == fused_functions()


@pytest.mark.parametrize("modulation", BITS_PER_SYMBOL)
@torch.no_grad()
def test_no_bit_is_lost_at_the_highest_snrs(modulation):
    link = a.Link(modulation=modulation, channel=a.AWGNChannel())
    frames = link.sample(24, torch.linspace(60, MAX_SNR_DB, 24), a.seeded_generator(0))
    assert torch.equal(a.Cascade(link.frame_format)(frames.observation) > 0, frames.bits.bool())
