"""The receiver for interference and for flaws that nobody modelled."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from afdm_torch.core.accelerators import is_queued
from afdm_torch.core.errors import check_integer
from afdm_torch.learned.front_end import LearnedFrontEnd
from afdm_torch.receivers.suppression.sparse import SparseSuppressor

# The inputs and the outputs of each part's network.
_SIZES = {"lines": (9, 1), "short_lines": (9, 1), "samples": (21, 9)}
_CACHED_COLUMNS = 4096


class LearnedSuppressor(SparseSuppressor):
    """`SparseSuppressor`, with networks that judge each bin and each sample.

    They read powers over the background's, so their weights depend on neither N nor the scale, and
    all iterations share them. The one for samples also sets each sample's noise, as shares of the
    powers that were seen, and how far each branch gives way to its prediction. Untrained, it
    equals `SparseSuppressor`.

    Args:
        width: The hidden units of the network for samples. Those for bins have half as many.
        without: Parts to leave out, as for `SparseSuppressor`.

    >>> sum(weights.numel() for weights in LearnedSuppressor().parameters())
    2979
    """

    def __init__(self, width: int = 32, without: Sequence[str] = ()) -> None:
        super().__init__(without)
        width = check_integer("width", width, 2, 1024)
        self.offsets = nn.Parameter(torch.zeros_like(self.constants))
        self.networks = nn.ModuleDict(
            {
                part: _Pointwise(inputs, width if part == "samples" else width // 2, outputs)
                for part, (inputs, outputs) in _SIZES.items()
            }
        )

    def _tuned(self) -> Tensor:
        return self.constants + 10 * self.offsets  # They have further to go than a weight.

    def _log_odds(
        self, part: str, evidence: list[Tensor], others: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        odds, _ = super()._log_odds(part, evidence, others)
        features = torch.stack(torch.broadcast_tensors(evidence[0] / 4, *evidence[1:], *others))
        outputs = self.networks[part](features)
        return odds + 4 * outputs[0], outputs[1:]


class LearnedRobust(LearnedFrontEnd):
    """`LearnedFrontEnd` with a suppressor in its loop, by default a `LearnedSuppressor`.

    It is told neither the hardware nor what else disturbs a frame. `detect` returns what it
    removed.

    Args:
        frame_format: The link's `frame_format`.
        layers: The most iterations for a frame; one that converges stops sooner.
        width: The steering network's hidden units.
        without: Pieces to take as ideal, as for `FrontEndEM`.
        devices: Further hardware to estimate.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.
        estimator: With pilots, estimates the channel in each iteration.
        denoiser: Makes the soft decisions.
        steering: Changes what the receiver itself would do next.
        stop: Whether a frame leaves the loop once it has converged, or the rule for that.
        restarts: How often a frame is tried again whose residual shows a wrong answer. By
            default 2 with several transmit antennas, and else 0.
        gradient_limit: In training, bounds each frame's gradient, as for `IterativeReceiver`.
        offsets: Changes to the knobs by condition, such as `{"decoder": {"damping": 0.7}}`. Each
            table replaces the tuned one for its condition.
        trained_layers: The most iterations in training, which bounds its time and memory.
        noise_error_db: In training, half of the frames state a noise variance that is wrong by up
            to this, so that the network learns to measure its own.
        tracker: Remembers the radios from frame to frame of a sequence.

    >>> from afdm_torch import Link
    >>> LearnedRobust(Link().frame_format).knowledge()
    'channel'
    """

    _usual_offsets, _usual_suppressor = "learned_robust", LearnedSuppressor


class _Pointwise(nn.Module):
    """Three layers over the first dimension, which keeps each feature's values together."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(inputs, width), nn.Linear(width, width)
        self.last = nn.Linear(width, outputs)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, features: Tensor) -> Tensor:
        values = features.flatten(1).to(self.last.weight.dtype)
        parts = [values] if is_queued(values) else values.split(_CACHED_COLUMNS, 1)
        outputs = torch.cat([*map(self._layers, parts)], 1)
        return outputs.unflatten(1, features.shape[1:]).to(features.dtype)

    def _layers(self, values: Tensor) -> Tensor:
        for layer in (self.first, self.second, self.last):
            values = torch.addmm(layer.bias[:, None], layer.weight, values)
            values = values if layer is self.last else values.relu_()
        return values
