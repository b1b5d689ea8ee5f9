"""The whole chain from bits to an observation."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.errors import InputError, check_integer, check_number, under_key
from afdm_torch.link.channels import ChannelModel, DoublySelectiveChannel, Paths
from afdm_torch.link.coding import LDPC
from afdm_torch.link.constellation import Constellation, binary_labels
from afdm_torch.link.frame_format import FrameFormat
from afdm_torch.link.imbalance import IQImbalance
from afdm_torch.link.impairments import Impairment, Stage
from afdm_torch.link.observation import Frames, Knows, Observation
from afdm_torch.link.pilots import Pilots
from afdm_torch.link.radios import Radios
from afdm_torch.link.taps import Taps, convolve
from afdm_torch.link.waveforms import AFDM, Waveform
from afdm_torch.tensors import FullPrecisionModule, cast

MIN_SNR_DB, MAX_SNR_DB = -50, 120
MAX_FRAME_TAPS = 2**22
_MAX_BATCH_TAPS = 2**29
_BYTE_BITS = binary_labels(8).to(torch.uint8).view(torch.int64)[:, 0]


@dataclass(frozen=True)
class Realisation:
    """Everything random about a batch of frames."""

    bits: Tensor
    paths: Paths
    noise: Tensor
    """Unit variance, for the frame and any prefix that the receiver keeps."""
    tx: IQImbalance
    rx: IQImbalance
    impairments: tuple[Tensor, ...] = ()
    message: Tensor | None = None


class Link(FullPrecisionModule):
    """Bits → waveform → prefix → Tx mixer → channel → noise → Rx mixer → observation.

    The defaults are the paper's set-up. `draw` is the random half; calling the link on what it
    drew is deterministic and differentiable. `.double()` and `.to(device)` work as usual.

    >>> from afdm_torch import seeded_generator
    >>> frames = Link(modulation="16qam").sample(5, snr_db=20, generator=seeded_generator(0))
    >>> frames.bits.shape, frames.observation.samples.shape
    (torch.Size([5, 256]), torch.Size([5, 64]))
    """

    _precision: Tensor

    def __init__(
        self,
        waveform: Waveform | None = None,
        modulation: str = "qpsk",
        channel: ChannelModel | None = None,
        radios: Radios | None = None,
        *,
        pilots: Pilots | None = None,
        impairments: Iterable[Impairment] = (),
        code: LDPC | None = None,
    ) -> None:
        super().__init__()
        waveform = waveform or AFDM()
        self.channel = channel or DoublySelectiveChannel()
        self.radios = radios or Radios.paper()
        self.impairments = sorted(impairments, key=lambda item: (item.stage, type(item).__name__))
        self.code = code
        self.prefix_length = self.channel.max_delay + self.radios.tx.memory + self.radios.rx.memory
        self._kept_prefix = self.prefix_length if self.radios.rx.memory else 0
        self._frame_taps = waveform.size * (self.prefix_length + 1)
        constellation = Constellation(modulation)
        with under_key("channel"):
            self.channel._check_size(waveform.size)
        if self._frame_taps > MAX_FRAME_TAPS:
            raise InputError(
                f"size × taps is {self._frame_taps:,}; the limit is {MAX_FRAME_TAPS:,}",
                "waveform.size",
            )
        waveform = waveform._fitted_to(self.channel.max_delay, self.channel.max_doppler)
        with under_key("csi"):
            layout = None if pilots is None else pilots._layout(waveform, self.channel)
        self.frame_format = FrameFormat(waveform, constellation, layout)
        self.message_length = self.frame_format.bits_per_frame
        if code is not None:
            self.message_length = code.message_length(self.frame_format.bits_per_frame)
            with under_key("code"):
                self._encode(torch.zeros(1, self.message_length))
        # Real and empty, so that casts reach the link without dropping an imaginary part.
        self.register_buffer("_precision", torch.zeros(0), persistent=False)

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
    ) -> Frames:
        """Draw frames and send them: `self(self.draw(frames, generator), snr_db)`."""
        return self(self.draw(frames, generator), snr_db, ideal=ideal)

    def draw(self, frames: int, generator: torch.Generator) -> Realisation:
        """Draw from a CPU generator, so that precision and device do not change the frames."""
        frames = check_integer("frames", frames, 1, _MAX_BATCH_TAPS // self._frame_taps)
        size = self.frame_format.size
        # The radios come last, so links that differ only in them share bits, channel and noise.
        message = _random_bits(frames, self.message_length, generator)
        paths = self.channel.draw(frames, generator)
        noise = torch.randn(frames, size, 2, generator=generator)
        tx, rx = self.radios.draw(frames, generator)
        if self._kept_prefix:
            early = torch.randn(frames, self._kept_prefix, 2, generator=generator)
            noise = torch.cat([early, noise], 1)
        realisation = Realisation(
            self._encode(message),
            paths,
            torch.view_as_complex(noise * math.sqrt(0.5)),
            tx,
            rx,
            tuple(
                impairment.draw(frames, self.prefix_length + size, generator)
                for impairment in self.impairments
            ),
            None if self.code is None else message,
        )
        return cast(realisation, self._precision.dtype, self._precision.device)

    def forward(
        self, realisation: Realisation, snr_db: float | Tensor, *, ideal: bool = False
    ) -> Frames:
        """Send a realisation at Es/N0 `snr_db`, a number or one value for each frame.

        With `ideal`, the frames also go through flawless radios, for the `Ideal` receiver.
        """
        waveform, size, lead = self.frame_format.waveform, self.frame_format.size, self._kept_prefix
        if not isinstance(snr_db, Tensor):
            snr_db = self._precision.new_full(
                (), check_number("snr_db", snr_db, MIN_SNR_DB, MAX_SNR_DB)
            )
        noise_variance = 10 ** (-snr_db.to(self._precision)[..., None] / 10)
        noise = realisation.noise * noise_variance.sqrt().to(realisation.noise.dtype)
        response = realisation.paths.response(size, self.channel.max_delay, lead)

        def propagate(stream: Tensor) -> Tensor:
            silence = self.channel.max_delay if lead else 0
            return convolve(response, pad(stream, (silence, 0)) if silence else stream) + noise

        symbols = self.frame_format.symbols(realisation.bits, noise.dtype)
        clean = waveform.add_prefix(waveform.modulate(symbols), self.prefix_length)
        sent = self._impair(Stage.AFTER_TX_MIXER, realisation.tx(clean), realisation)
        arrived = self._impair(Stage.BEFORE_RX_MIXER, propagate(sent), realisation)
        received = self._impair(Stage.AFTER_RX_MIXER, realisation.rx(arrived), realisation)
        observation = Observation(
            received[..., lead:],
            noise_variance.expand(*received.shape[:-1], 1),
            Taps.from_response(response[..., lead:], waveform),
            realisation.tx,
            realisation.rx,
            received[..., :lead] if lead else None,
        )
        return Frames(
            realisation.bits,
            observation.restricted_to(self.provides),
            realisation.message,
            propagate(clean)[..., lead:] if ideal else None,
        )

    def describe(self) -> dict[str, Any]:
        """The settings that decide which frames are drawn, as plain values."""
        pilots = self.frame_format.pilots
        return {
            "waveform": self.frame_format.waveform.describe(),
            "modulation": self.frame_format.constellation.name,
            "channel": self.channel.describe(),
            "iqi": self.radios.describe(),
            "csi": "perfect" if pilots is None else "pilot",
            "pilot_energy": None if pilots is None else pilots.energy,
            "impairments": [impairment.describe() for impairment in self.impairments],
            "code": None if self.code is None else asdict(self.code),
            "dtype": str(self._precision.dtype.to_complex()).removeprefix("torch."),
        }

    def summary(self) -> str:
        """A few lines for people: the chain, the image rejection and any overhead."""
        frame_format = self.frame_format
        lines = [
            f"{frame_format.waveform.name.upper()}, N = {frame_format.size}, "
            f"{frame_format.constellation.name.upper()}, L = {self.channel.max_delay}, "
            f"Doppler up to {self.channel.max_doppler:.3g} subcarrier spacings",
            self.radios.summary(),
        ]
        if self.impairments:
            lines.append("impairments: " + ", ".join(map(repr, self.impairments)))
        if (pilots := frame_format.pilots) is not None:
            overhead = frame_format.size - frame_format.data_symbols
            lines.append(
                f"pilots and guards: {overhead} symbols ({overhead / frame_format.size:.0%}), "
                f"pilot energy {10 * math.log10(pilots.energy):.1f} dB over one data symbol"
            )
        if self.code is not None:
            lines.append(f"5G LDPC ({frame_format.bits_per_frame}, {self.message_length})")
        return "\n".join(lines)

    def _encode(self, message: Tensor) -> Tensor:
        if self.code is None:
            return message
        bits_per_symbol = self.frame_format.constellation.bits_per_symbol
        return self.code.encode(message, self.frame_format.bits_per_frame, bits_per_symbol)

    def _impair(self, stage: Stage, samples: Tensor, realisation: Realisation) -> Tensor:
        for impairment, drawn in zip(self.impairments, realisation.impairments, strict=True):
            if impairment.stage == stage:
                samples = impairment(samples, drawn, self.frame_format.size)
        return samples


def _random_bits(frames: int, count: int, generator: torch.Generator) -> Tensor:
    octets = torch.randint(256, (frames * -(-count // 8),), generator=generator)
    return _BYTE_BITS.index_select(0, octets).view(torch.uint8).view(frames, -1)[:, :count]
