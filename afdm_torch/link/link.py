"""The whole chain from bits to an observation."""

from __future__ import annotations

import copy
import math
import operator
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.channels.antennas import paths_between
from afdm_torch.channels.models import (
    ChannelModel,
    DoublySelectiveChannel,
    Paths,
    warn_unless_unit_power,
)
from afdm_torch.channels.noisy_csi import NoisyCSI, draw_error, told_response
from afdm_torch.channels.taps import convolve, superpose, taps_class
from afdm_torch.core.errors import InputError, check_integer, check_kind, check_number, under_key
from afdm_torch.core.seeding import normal, seeded_generator
from afdm_torch.core.tensors import FullPrecisionModule, cast, evaluation_mode, shallow_copy
from afdm_torch.hardware.impairment import Impairment, Stage
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.hardware.radios import Radios, draw_mixers
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.link.impairment_list import ImpairmentList
from afdm_torch.link.observation import FOR_GENIES, Frames, Knows, Observation
from afdm_torch.link.sequences import Sequences
from afdm_torch.link.transmitter import Transmitter, drive_gain, is_predistorter
from afdm_torch.phy.antennas import SINGLE, Antennas, in_words
from afdm_torch.phy.coding import Code, checked_message_length
from afdm_torch.phy.constellation import Constellation
from afdm_torch.phy.demappers import binary_labels
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.pilots import Pilots
from afdm_torch.phy.samples import energy, scale
from afdm_torch.phy.waveform import Waveform
from afdm_torch.phy.waveforms import AFDM

MIN_SNR_DB, MAX_SNR_DB = -50, 120
MAX_FRAME_TAPS = 2**22
_MAX_BATCH_TAPS = 2**29
_POWER_PROBE_SAMPLES = 2**15
_BYTE_BITS = binary_labels(8).to(torch.uint8).view(torch.int64)[:, 0]


@dataclass(frozen=True)
class Realisation:
    """Everything random about a batch of frames, as `Link.draw` returns it.

    Args:
        bits: Those on the data symbols, uint8 `[frames, bits_per_frame]`.
        paths: The channel, `[frames, P]`.
        noise: Of unit variance, for the frame and any prefix that the receiver keeps.
        tx: The Tx imbalance, `[frames, taps]`.
        rx: The Rx imbalance, likewise.
        impairments: What each of the link's impairments drew.
        message: The bits ahead of the channel code, `[frames, k]`, when there is one.
        csi_error: The second channel that `NoisyCSI` mixes in.

    >>> link = Link()
    >>> drawn = link.draw(2, seeded_generator(0))
    >>> torch.equal(link(drawn, snr_db=0).bits, link(drawn, snr_db=30).bits)
    True
    """

    bits: Tensor
    paths: Paths
    noise: Tensor
    tx: IQImbalance
    rx: IQImbalance
    impairments: tuple[Tensor, ...] = ()
    message: Tensor | None = None
    csi_error: Paths | None = None


@dataclass(frozen=True)
class _HeldPower:
    fixed: Link
    power: float


class Link(FullPrecisionModule):
    """Bits → waveform → prefix → Tx mixer → channel → noise → Rx mixer → observation.

    The defaults are the paper's set-up. `draw` is the random half; calling the link on what it
    drew is deterministic and differentiable. `.double()` and `.to(device)` work as usual.

    Args:
        waveform: By default `AFDM()`, with N = 64.
        modulation: A constellation or its name.
        channel: By default `DoublySelectiveChannel()`.
        radios: The IQ imbalance at both ends; by default `Radios.paper()`.
        pilots: With them, receivers estimate the channel instead of being told it.
        impairments: Other hardware and interference, in their order within each `Stage`.
        code: The channel code.
        antennas: By default one at each end.
        csi: An error on the told channel. Without it or pilots, the CSI is perfect.
        sequence: Makes runs of frames share their radios. Without it, each frame has its own.

    >>> from afdm_torch import seeded_generator
    >>> frames = Link(modulation="16qam").sample(5, snr_db=20, generator=seeded_generator(0))
    >>> frames.bits.shape, frames.observation.samples.shape
    (torch.Size([5, 256]), torch.Size([5, 64]))
    """

    _precision: Tensor

    def __init__(
        self,
        waveform: Waveform | None = None,
        modulation: str | Constellation = "qpsk",
        channel: ChannelModel | None = None,
        radios: Radios | None = None,
        *,
        pilots: Pilots | None = None,
        impairments: Iterable[Impairment] = (),
        code: Code | None = None,
        antennas: Antennas | None = None,
        csi: NoisyCSI | None = None,
        sequence: Sequences | None = None,
    ) -> None:
        super().__init__()
        waveform = check_kind("waveform", waveform or AFDM(), Waveform, "OFDM(64)")
        channel = channel or DoublySelectiveChannel()
        check_kind("channel", channel, ChannelModel, "TDLChannel()")
        with under_key("channel"):
            self.channel = channel.fitted_to(waveform.size)
        self.radios: Radios = check_kind(
            "radios", radios or Radios.paper(), Radios, "Radios.random()"
        )
        self.antennas = check_kind("antennas", antennas or Antennas(), Antennas, "Antennas(2, 2)")
        counts = self.antennas.counts
        with under_key("iqi"):
            self.radios.of_antennas(counts)
        self.impairments = ImpairmentList(impairments, self.antennas)
        self.impairments.check(waveform.size)
        self.code = code
        if code is not None:
            check_kind("code", code, Code, "LDPC()")
        if pilots is not None:
            check_kind("pilots", pilots, Pilots, "Pilots()")
        self.csi: NoisyCSI | None = csi and check_kind("csi", csi, NoisyCSI, "NoisyCSI(-20)")
        if csi is not None and pilots is not None:
            raise InputError("is for a told channel, but with pilots none is told", "csi")
        self.sequence = sequence
        if sequence is not None:
            check_kind("sequence", sequence, Sequences, "Sequences(16)")
            with under_key("sequence"):
                sequence.check_words(code.frames_per_word if code else 1)
        memory = self.radios.tx.memory + self.impairments.tx_memory() + self.radios.rx.memory
        self.prefix_length = self.channel.max_delay + memory
        self._kept_prefix = self.prefix_length if self.radios.rx.memory else 0
        self.frame_taps = math.prod(counts) * waveform.size * (self.prefix_length + 1)
        constellation = (
            modulation if isinstance(modulation, Constellation) else Constellation(modulation)
        )
        if self.frame_taps > MAX_FRAME_TAPS:
            raise InputError(
                f"size × taps{' × antenna pairs' * (counts != SINGLE)} is {self.frame_taps:,}; "
                f"the limit is {MAX_FRAME_TAPS:,}",
                "waveform.size",
            )
        waveform = waveform.fitted_to(self.channel.max_delay, self.channel.max_doppler)
        # This checks the waveform, which the pilots' layout relies on.
        self.frame_format = FrameFormat(
            waveform, constellation, None, counts, code, self.prefix_length
        )
        if pilots is not None:
            streams = {"streams": counts[0]} if counts[0] > 1 else {}  # A subclass may take none.
            with under_key("csi"):
                layout = pilots.layout(waveform, self.channel, **streams)
            self.frame_format = self.frame_format.replace(pilots=layout)
        self.message_length = self.frame_format.bits_per_frame
        if code is not None:
            with under_key("code"):
                self.message_length = checked_message_length(
                    code, self.frame_format.bits_per_frame, constellation.bits_per_symbol
                )
        # Real and empty, so that casts reach the link without dropping an imaginary part.
        self.register_buffer("_precision", torch.zeros(0), persistent=False)
        self._held: _HeldPower | None = None
        self._probe: Realisation | None = None
        warn_unless_unit_power(self.channel, waveform.size)

    @property
    def device(self) -> torch.device:
        """Where the frames are."""
        return self._precision.device

    @property
    def provides(self) -> Knows:
        """The side information that observations carry."""
        with_pilots = self.frame_format.pilots is not None
        return Knows.EVERYTHING & ~Knows.CHANNEL if with_pilots else Knows.EVERYTHING

    def sample(
        self,
        frames: int,
        snr_db: float | Tensor,
        generator: torch.Generator,
        *,
        ideal: bool = False,
        hardware: bool = False,
        channel: bool = False,
    ) -> Frames:
        """Draw frames and send them: `self(self.draw(frames, generator), snr_db)`.

        Args:
            frames: How many.
            snr_db: Es/N0 in dB, as a number or `[frames]`.
            generator: On the CPU, as from `seeded_generator`.
            ideal: As for `forward`.
            hardware: As for `forward`.
            channel: As for `forward`.
        """
        drawn = self.draw(frames, generator)
        return self(drawn, snr_db, ideal=ideal, hardware=hardware, channel=channel)

    def draw(self, frames: int, generator: torch.Generator) -> Realisation:
        """Draw `frames` frames from a CPU generator, so precision and device do not change them."""
        frames = check_integer("frames", frames, 1, _MAX_BATCH_TAPS // self.frame_taps)
        check_kind("generator", generator, torch.Generator, "seeded_generator(0)")
        size, counts = self.frame_format.size, self.antennas.counts
        receivers = (frames,) if counts == SINGLE else (frames, self.antennas.rx)
        # The radios come last, so links that differ only in them share bits, channel and noise.
        message = _random_bits(frames, self.message_length, generator)
        paths = paths_between(self.antennas, self.channel, frames, generator)
        if self.frame_format.pilots is not None:
            self.frame_format.pilots.check_doppler(paths.doppler)
        noise = normal(*receivers, size, 2, generator=generator)
        course = self.sequence.course(frames, generator) if self.sequence else None
        tx, rx = draw_mixers(self.radios, counts, frames, generator, course)
        if self._kept_prefix:
            early = normal(*receivers, self._kept_prefix, 2, generator=generator)
            noise = torch.cat([early, noise], -2)
        realisation = Realisation(
            self._encode(message),
            paths,
            torch.view_as_complex(noise.mul_(math.sqrt(0.5))),
            tx,
            rx,
            self.impairments.draw(frames, self.prefix_length + size, generator, course),
            None if self.code is None else message,
            draw_error(self.antennas, self.channel, frames, generator) if self.csi else None,
        )
        return cast(realisation, self._precision.dtype, self._precision.device)

    def forward(
        self,
        realisation: Realisation,
        snr_db: float | Tensor,
        *,
        ideal: bool = False,
        hardware: bool = False,
        channel: bool = False,
    ) -> Frames:
        """Send a realisation, and return what was sent and what was seen.

        Args:
            realisation: From `draw`.
            snr_db: Es/N0 in dB, as a number or `[frames]`.
            ideal: The frames also go through flawless radios, for the `Ideal` receiver.
            hardware: The observation tells the impairments, for the genies.
            channel: The frames hold the true channel, even where pilots keep it from the
                observation.
        """
        check_kind("realisation", realisation, Realisation, "link.draw(frames, generator)")
        waveform, size, lead = self.frame_format.waveform, self.frame_format.size, self._kept_prefix
        if not isinstance(snr_db, Tensor):
            snr_db = self._precision.new_full(
                (), check_number("snr_db", snr_db, MIN_SNR_DB, MAX_SNR_DB)
            )
        noise_variance = 10 ** (-snr_db.to(self._precision)[..., None] / 10)
        if (counts := self.antennas.counts) != SINGLE:
            noise_variance = noise_variance[..., None]
        noise, deviation = realisation.noise, noise_variance.sqrt()
        response = realisation.paths.response(size, self.channel.max_delay, lead)

        def propagate(stream: Tensor) -> Tensor:
            silence = self.channel.max_delay if lead else 0
            return _arriving(response, stream, silence, noise, deviation, counts != SINGLE)

        symbols = self.frame_format.symbols(realisation.bits, noise.dtype)
        clean = self._stream(symbols)

        def receive(drawn: Realisation) -> Tensor:
            sent = self._radiate(self._drive(clean, drawn), drawn)
            arrived = self._impair(Stage.BEFORE_RX_MIXER, propagate(sent), drawn)
            return self._impair(Stage.AFTER_RX_MIXER, drawn.rx(arrived), drawn)

        received = undisturbed = receive(realisation)
        if hardware and any(one.is_unmodelled for one in self.impairments):
            modelled = self.impairments.modelled(realisation.impairments)
            undisturbed = receive(replace(realisation, impairments=modelled))
        ones = [1] * (1 + (counts != SINGLE))
        noise_variance = noise_variance.expand(*realisation.bits.shape[:-1], *ones)
        true = taps_class(counts).from_response(response[..., lead:], waveform)
        told = told_response(response[..., lead:], realisation.csi_error, self.csi)
        observation = Observation(
            received[..., lead:],
            noise_variance,
            true.from_response(told, waveform) if self.csi else true,
            realisation.tx,
            realisation.rx,
            received[..., :lead] if lead else None,
            self.impairments.reveal(realisation.impairments, received[..., lead:])
            if hardware
            else None,
            interference=received - undisturbed if hardware else None,
            antennas=counts,
            channel_error=torch.full_like(noise_variance, self.csi.variance) if self.csi else None,
        )
        places = self.sequence.places(len(realisation.bits)) if self.sequence else None
        return Frames(
            realisation.bits,
            observation.restricted_to(self.provides | FOR_GENIES),
            realisation.message,
            propagate(clean)[..., lead:] if ideal else None,
            symbols,
            true if channel else None,
            cast(places, self._precision.dtype, self.device),
        )

    def transmit(self, realisation: Realisation) -> Tensor:
        """The samples that leave the antenna, with their prefix; of several, `[frames, Tx, ·]`."""
        clean = self._stream(self.frame_format.symbols(realisation.bits, realisation.noise.dtype))
        radiated = self._radiate(self._drive(clean, realisation), realisation)
        return radiated if self.antennas.tx == 1 else radiated / math.sqrt(self.antennas.tx)

    @property
    def transmitter(self) -> Transmitter:
        """The frame format and the pre-distorters, as the modules themselves and not copies."""
        found = {place: one for place, one in enumerate(self.impairments) if is_predistorter(one)}
        return Transmitter(self.frame_format, found.values(), list(found))

    @property
    def fixed(self) -> Link:
        """The link without pre-distorters, as it was when its power was first held."""
        if self._held is not None:
            return self._held.fixed
        kept = self.impairments.without_predistorters()
        return self if len(kept) == len(self.impairments) else self._with(self.frame_format, kept)

    def for_training(self) -> Link:
        """The link that training and calibration draw from: without what is kept for tests."""
        parts = [one.for_training() for one in self.impairments]
        channel = self.channel.for_training()
        if all(map(operator.is_, (*self.impairments, self.channel), (*parts, channel))):
            return self
        link = self._with(self.frame_format, parts, self._held)
        link.channel = channel
        return link

    def hold_power(self) -> Self:
        """From now on, radiate the mean power of the `fixed` link, whatever the transmitter learns.

        A gain ahead of the Tx mixer sees to it, measured on fixed frames. `train` calls this.
        """
        if self._held is None:
            fixed = copy.deepcopy(self.fixed).requires_grad_(False)
            self._held = _HeldPower(fixed, fixed.mean_power())
        return self

    def with_transmitter(self, transmitter: Transmitter) -> Link:
        """This link behind another transmitter, held to the power of the `fixed` one.

        The same generator draws the same bits, channel, noise and radios for both.
        """
        ours, theirs = self.frame_format, transmitter.frame_format
        if (ours.size, ours.bits_per_frame) != (theirs.size, theirs.bits_per_frame):
            raise InputError(
                f"its transmitter sends {theirs.bits_per_frame} bits in {theirs.size} samples, "
                f"but the link {ours.bits_per_frame} in {ours.size}"
            )
        transmitter.to(self._precision)
        impairments = self.impairments.without_predistorters()
        for place, predistorter in zip(transmitter.places, transmitter.predistorters, strict=True):
            impairments.insert(place, predistorter)
        held = self._held or _HeldPower(self.fixed, self.fixed.mean_power())
        return self._with(theirs, impairments, held)

    @torch.no_grad()
    def mean_power(self) -> float:
        """The mean radiated power of some fixed frames."""
        with evaluation_mode(self):
            return self.antennas.tx * energy(self.transmit(self._power_probe())).mean().item()

    def describe(self) -> dict[str, Any]:
        """The settings that decide which frames are drawn, as plain values."""
        pilots = self.frame_format.pilots
        antennas = {} if self.antennas.counts == SINGLE else {"antennas": self.antennas.describe()}
        return (
            self.frame_format.describe()
            | antennas
            | ({} if self.sequence is None else {"sequence": asdict(self.sequence)})
            | ({} if self.csi is None else {"csi_nmse_db": self.csi.nmse_db})
            | {
                "channel": self.channel.describe(),
                "iqi": self.radios.describe(),
                "csi": csi_name(self.frame_format, self.csi is not None),
                "pilot_energy": None if pilots is None else pilots.energy,
                "impairments": [impairment.describe() for impairment in self.impairments],
                "code": None if self.code is None else self.code.describe(),
                "dtype": str(self._precision.dtype.to_complex()).removeprefix("torch."),
            }
        )

    def summary(self) -> str:
        """A few lines for people: the chain, the image rejection and any overhead."""
        frame_format = self.frame_format
        lines = [
            f"{frame_format.waveform.name.upper()}, N = {frame_format.size}, "
            f"{frame_format.constellation.name.upper()}, L = {self.channel.max_delay}, "
            f"Doppler up to {self.channel.max_doppler:.3g} subcarrier spacings",
            self.radios.summary(),
        ]
        if self.antennas.counts != SINGLE:
            tx, rx = self.antennas.correlations
            lines.append(f"{in_words(self.antennas.counts)}, correlation Tx {tx:g}, Rx {rx:g}")
            if self.channel.steady_paths:
                lines[-1] += f", line of sight of {self.antennas.line_of_sight.replace('_', ' ')}"
        if self.impairments:
            lines.append("impairments: " + ", ".join(map(repr, self.impairments)))
        if (pilots := frame_format.pilots) is not None:
            overhead = frame_format.size - frame_format.data_symbols
            share = f"pilots and guards: {overhead} symbols ({overhead / frame_format.size:.0%})"
            added_db = 10 * math.log10(1 + pilots.energy / frame_format.size)
            lines.append(
                f"{share if overhead else f'superimposed pilots: {added_db:.2f} dB on top of Es'}, "
                f"pilot energy {10 * math.log10(pilots.energy):.1f} dB over one data symbol"
            )
        if self.csi is not None:
            lines.append(f"the told channel has an NMSE of {self.csi.nmse_db:g} dB")
        if self.sequence is not None:
            lines.append(self.sequence.summary())
        if self.code is not None:
            lines.append(self.code.summary(frame_format.bits_per_frame))
        return "\n".join(lines)

    def _with(
        self,
        frame_format: FrameFormat,
        impairments: list[Impairment],
        held: _HeldPower | None = None,
    ) -> Link:
        link = shallow_copy(self)
        link.frame_format, link._held, link._probe = frame_format, held, None
        link.impairments = ImpairmentList(impairments, self.antennas)
        return link

    def _stream(self, symbols: Tensor) -> Tensor:
        waveform = self.frame_format.waveform
        return waveform.add_prefix(waveform.modulate(symbols), self.prefix_length)

    def _drive(self, clean: Tensor, realisation: Realisation) -> Tensor:
        """The samples that enter the Tx mixer."""
        shaped = self._impair(Stage.BEFORE_TX_MIXER, clean, realisation)
        if self._held is None:
            return shaped
        probe = self._power_probe()
        stream = self._stream(self.frame_format.symbols(probe.bits, clean.dtype))
        stream = self._impair(Stage.BEFORE_TX_MIXER, stream, probe)

        def power_at(gain: Tensor) -> Tensor:
            return energy(self._radiate(stream * gain, probe)).mean()

        return shaped * drive_gain(power_at, self._held.power, self._precision)

    def _radiate(self, driven: Tensor, realisation: Realisation) -> Tensor:
        return self._impair(Stage.AFTER_TX_MIXER, realisation.tx(driven), realisation)

    def _power_probe(self) -> Realisation:
        if self._probe is None:
            frames = max(1, _POWER_PROBE_SAMPLES // self.frame_format.size)
            with torch.inference_mode(False), torch.no_grad():
                self._probe = self.draw(frames, seeded_generator(0, "power"))
        return cast(self._probe, self._precision.dtype, self.device)

    def _encode(self, message: Tensor) -> Tensor:
        if self.code is None:
            return message
        bits_per_symbol = self.frame_format.constellation.bits_per_symbol
        return self.code.encode(message, self.frame_format.bits_per_frame, bits_per_symbol)

    def _impair(self, stage: Stage, samples: Tensor, realisation: Realisation) -> Tensor:
        return self.impairments(stage, samples, realisation.impairments, self.frame_format.size)


def csi_name(frame_format: FrameFormat, is_noisy: bool) -> str:
    """The option of the key `csi` that describes such frames."""
    if frame_format.pilots is None:
        return "noisy" if is_noisy else "perfect"
    return "superimposed" if frame_format.pilots.is_superimposed else "pilot"


@fused
def _arriving(
    response: Tensor, stream: Tensor, silence: int, noise: Tensor, deviation: Tensor, pairs: bool
) -> Tensor:
    stream = pad(stream, (silence, 0)) if silence else stream
    return (superpose if pairs else convolve)(response, stream) + scale(noise, deviation)


def _random_bits(frames: int, count: int, generator: torch.Generator) -> Tensor:
    octets = torch.randint(256, (frames * -(-count // 8),), generator=generator)
    return _BYTE_BITS.index_select(0, octets).view(torch.uint8).view(frames, -1)[:, :count]
