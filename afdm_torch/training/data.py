"""The LightningDataModule: frames drawn on the fly, as a pure function of the batch's number."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from afdm_torch.core.errors import InputError, check_integer, check_kind
from afdm_torch.core.seeding import check_seed, seeded_generator
from afdm_torch.core.tensors import cast, slice_frames
from afdm_torch.evaluation.snr import snr_points
from afdm_torch.link.link import Link
from afdm_torch.link.observation import Frames
from afdm_torch.link.source import FrameSource, as_source
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.training.recipe import Recipe

_MAX_SAMPLES = {"batch_size": 2**24, "validation_frames": 2**26}
EPOCH_BATCHES = 250


class Batch:
    """What a step is handed. It is no dataclass, since Lightning cannot walk frozen ones.

    Args:
        frames: The frames, or a function that sends them.
        snr_db: The Es/N0 of a validation batch, in dB.
        seed: A training batch's, for torch's global generator, so that dropout repeats on a resume.
        frame_format: Of a training batch from one of the other links.

    >>> batch = Batch(Link().sample(2, 10, seeded_generator(0)))
    >>> batch.placed(torch.float64, torch.device("cpu")).frames.observation.samples.dtype
    torch.complex128
    """

    snr_db: float | None
    seed: int | None
    frame_format: FrameFormat | None

    def __init__(
        self,
        frames: Frames | Callable[[], Frames],
        snr_db: float | None = None,
        seed: int | None = None,
        frame_format: FrameFormat | None = None,
    ) -> None:
        self._frames, self.snr_db, self.seed = frames, snr_db, seed
        self.frame_format = frame_format
        self._place: tuple[torch.dtype, torch.device] | None = None

    @property
    def frames(self) -> Frames:
        """The frames. A transmitter that learns sends them anew each time."""
        frames = self._frames() if callable(self._frames) else self._frames
        return frames if self._place is None else cast(frames, *self._place)

    def placed(self, precision: torch.dtype, device: torch.device) -> Batch:
        """The same batch in the precision of a real dtype, on a device."""
        batch = copy.copy(self)
        batch._place = precision, device
        return batch


class FramesDataModule(LightningDataModule):
    """Training frames that never repeat, and fixed ones to validate on.

    Each rank draws its own, and a resumed run goes on with the batches that an unbroken one would
    get.

    Args:
        link: A `Link` or a `FrameFile`.
        recipe: The batch size, the SNRs and the validation set; by default `Recipe()`.
        seed: Decides which frames are drawn.
        epoch_batches: The length of an epoch, since frames never run out.
        other_links: Every second batch comes from these in turn, with as many samples as the link's
            own.

    >>> data = FramesDataModule(Link(), Recipe(batch_size=4))
    >>> next(iter(data.train_dataloader())).frames.bits.shape
    torch.Size([4, 128])
    """

    def __init__(
        self,
        link: Link | FrameSource,
        recipe: Recipe | None = None,
        *,
        seed: int = 0,
        epoch_batches: int = EPOCH_BATCHES,
        other_links: Sequence[Link | FrameSource] = (),
    ) -> None:
        super().__init__()
        self.source, self.seed = as_source(link), check_seed(seed)
        self.recipe: Recipe = check_kind("recipe", recipe or Recipe(), Recipe, "Recipe()")
        self.epoch_batches = check_integer("epoch_batches", epoch_batches, 1, 10**12)
        for key, samples in _MAX_SAMPLES.items():
            if getattr(self.recipe, key) > (limit := samples // self.source.frame_format.size):
                raise InputError(f"the limit for frames of this size is {limit:,}", f"recipe.{key}")
        self.other_sources = [as_source(other) for other in other_links]
        if self.other_sources and any(
            one.transmitter for one in (self.source, *self.other_sources)
        ):
            raise InputError("cannot go with a transmitter that learns", "other_links")
        self._drawn_alone = 0
        self._validation: list[Batch] | None = None

    def training_frames(self, index: int, rank: int) -> Frames:
        """The frames of the batch with the number `index`, on the process `rank`."""
        source = self._source_of(index)
        count = self.recipe.batch_size * self.source.frame_format.size // source.frame_format.size
        return source.training_batch(self.seed, index, rank, max(count, 1), self.recipe.snr_range())

    @torch.no_grad()
    def validation_batches(self, source: FrameSource | None = None) -> list[Batch]:
        """The validation frames, as `source` sends them now; by default the module's own source."""
        source, recipe = source or self.source, self.recipe
        snrs, step = snr_points(recipe.validation_snr_db), source.batch_frames()
        by_snr = source.validation_set(self.seed, recipe.validation_frames, snrs)
        return [
            Batch(slice_frames(frames, start, step), snr)
            for snr, frames in by_snr.items()
            for start in range(0, len(frames.bits), step)
        ]

    def train_dataloader(self) -> Any:
        return _Loader(self._epoch, self.epoch_batches)

    def val_dataloader(self) -> Any:
        self._validation = self.validation_batches()
        return _Loader(self._validate, len(self._validation))

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        assert self.trainer is not None
        return batch.placed(
            next(self.trainer.lightning_module.parameters()).dtype.to_real(), device
        )

    def _epoch(self) -> Iterator[Batch]:
        # A generator, so that this runs once Lightning has restored its progress.
        if self.trainer is None:
            first, rank = self._drawn_alone, 0
            self._drawn_alone += self.epoch_batches
        else:
            first, rank = self.trainer.fit_loop.total_batch_idx + 1, self.trainer.global_rank
        indices = range(first, first + self.epoch_batches)
        drawn: Iterable[Any]
        if self.source.transmitter is not None:  # It learns, which workers could not see.
            drawn = (partial(self.training_frames, index, rank) for index in indices)
        elif self.recipe.workers:
            alone = copy.copy(self)
            alone.trainer = alone._validation = None
            draw: Any = partial(_fixed_frames, alone, rank)
            drawn = DataLoader(indices, None, num_workers=self.recipe.workers, collate_fn=draw)  # type: ignore[arg-type]
        else:
            drawn = (_fixed_frames(self, rank, index) for index in indices)
        for index, frames in zip(indices, drawn, strict=True):
            stream = seeded_generator(self.seed, "model", None, index, rank)
            seed, source = int(torch.randint(2**31, (), generator=stream)), self._source_of(index)
            yield Batch(frames, None, seed, None if source is self.source else source.frame_format)

    def _source_of(self, index: int) -> FrameSource:
        others = self.other_sources
        return others[index // 2 % len(others)] if others and index % 2 else self.source

    def _validate(self) -> Iterator[Batch]:
        if self._validation is None or self.source.transmitter is not None:
            self._validation = self.validation_batches()
        yield from self._validation


class _Loader:
    """A sized iterable, to which Lightning adds no distributed sampler."""

    def __init__(self, batches: Callable[[], Iterator[Batch]], length: int) -> None:
        self._batches, self._length = batches, length

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Batch]:
        return self._batches()


@torch.no_grad()
def _fixed_frames(data: FramesDataModule, rank: int, index: int) -> Frames:
    return data.training_frames(index, rank)
