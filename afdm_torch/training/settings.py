"""A run's settings as plain values: what a resumed run must keep, and what has no effect."""

from __future__ import annotations

import copy
import dis
import inspect
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from afdm_torch.core.describing import by_settings, plain, settings_of
from afdm_torch.core.rebuilding import stored_value
from afdm_torch.training.data import FramesDataModule
from afdm_torch.training.losses import BitwiseCrossEntropy
from afdm_torch.training.module import ReceiverModule, optimizer_of
from afdm_torch.training.recipe import Recipe
from afdm_torch.training.schedules import schedule_config, takes_length

# They choose an implementation, and change no result.
_OPTIMIZER_PATHS = ("foreach", "fused", "capturable", "differentiable")
_TRAINER = ("precision", "accumulate_grad_batches", "gradient_clip_val")
# The only ones that version 1 had.
_FIRST_CHOICES: dict[str, Any] = {
    "loss": {"name": "BitwiseCrossEntropy"},
    "optimizer": {"name": "Adam", "betas": [0.9, 0.999], "eps": 1e-8, "weight_decay": 0},
    "scheduler": {"name": "warm_cosine"},
    "other_links": [],
}


class RunSettings:
    """Those of a call to `train`.

    The optimiser and the schedule are read from fresh ones, so it does not matter how they were
    spelt. Lightning would overwrite any change to them with the stored state, in silence.
    """

    def __init__(
        self, module: ReceiverModule, trainer: Trainer, data: FramesDataModule, steps: int | None
    ) -> None:
        self.module, self.steps = module, steps
        optimizer = self._optimizer()
        groups = [_of_group(group) for group in optimizer.param_groups]
        self.values: dict[str, Any] = {
            "seed": data.seed,
            "recipe": {key: one for key, one in vars(module.recipe).items() if key != "workers"},
            "loss": _described(module.loss) | {"constants": _constants(module.loss)},
            "optimizer": {"name": type(optimizer).__name__}
            | _of_group(optimizer.defaults)
            | {"group_count": len(groups), "groups": dict(enumerate(groups))},
            "scheduler": _described(module.make_scheduler) | self._of_schedule(optimizer),
            "ranks": trainer.world_size,
            **{key: getattr(trainer, key) for key in _TRAINER},
            "clips_by_value": trainer.gradient_clip_algorithm == "value",
            "other_links": [other.describe() for other in data.other_sources],
        }

    def to_keep(
        self, training: dict[str, Any], state: dict[str, Any]
    ) -> tuple[dict[str, Any], bool]:
        """Which of a stored run's settings must stay, and whether its schedule is stretched.

        `state` is that of its schedule. A schedule may follow the length of the run.
        """
        stored, steps = _FIRST_CHOICES | training.get("settings", {}), training.get("steps")
        old, new = stored["scheduler"], self.values["scheduler"]
        unset = _unset(self.module.make_scheduler)
        if "built" not in old:
            # Earlier releases left out what equalled the length, and recorded unused settings.
            left_out = {key: steps for key in unset if new[key] in (steps, self.steps)}
            old = left_out | old | _arguments_in(state, self._kind)
        # What a schedule keeps in its state differs between releases of torch.
        built = {key: one for key, one in old.get("built", {}).items() if key in new["built"]}
        old = unset | old | {"built": built}
        lengths = [key for key in old if (old[key], new.get(key)) == (steps, self.steps)]
        is_given = takes_length(self.module.make_scheduler) and not self.module.recipe.decay_steps
        follows = bool(lengths) or is_given or issubclass(self._kind, LambdaLR)
        can_replay = not issubclass(self._kind, ReduceLROnPlateau)
        if is_stretched := steps != self.steps and follows and can_replay:
            old = {key: one for key, one in old.items() if key not in (*lengths, "built")}
        loss = _unset(self.module.loss) | stored["loss"]
        if loss["name"] == "BitwiseCrossEntropy":
            loss = {"knee": None} | loss
        return stored | {"loss": loss, "scheduler": old}, is_stretched

    def stretch(self, checkpoint: dict[str, Any]) -> None:
        """Give Lightning's checkpoint the state of a schedule that had this length throughout."""
        optimizer = self._optimizer()
        schedule = self._schedule(optimizer)["scheduler"]
        done = checkpoint["lr_schedulers"][0].get("last_epoch", checkpoint["global_step"])
        with warnings.catch_warnings(action="ignore"):  # that the optimiser takes no steps
            for _ in range(done):
                schedule.step()
        checkpoint["lr_schedulers"] = [schedule.state_dict()]
        groups = checkpoint["optimizer_states"][0]["param_groups"]
        for stored, group in zip(groups, optimizer.param_groups, strict=True):
            stored.update(group, params=stored["params"])

    def warn_of_unused(self) -> None:
        """Name what the recipe sets in vain."""
        module, loss = self.module, self.values["loss"]
        recipe, default = self.values["recipe"], vars(Recipe())
        rates = [group.get("lr") for group in self.values["optimizer"]["groups"].values()]
        in_loss = [*loss.values(), *loss["constants"].values()]
        in_schedule = [*self.values["scheduler"].values()]
        if takes_length(module.make_scheduler):
            in_schedule.append(recipe["decay_steps"])
        readers = {
            **dict.fromkeys(("snr_emphasis", "imbalance_weight", "knee"), ("loss", in_loss)),
            "learning_rate": ("optimizer", [self.values["optimizer"].get("lr"), *rates]),
            "decay_steps": ("scheduler", in_schedule),
        }
        for key, (part, taken) in readers.items():
            if recipe[key] not in (default[key], *taken):
                _warn(f"recipe.{key}", f"the {part} {self.values[part]['name']} does not take it")
        if module.recipe.workers and module.source.transmitter is not None:
            _warn("recipe.workers", "they could not see the transmitter learn")
        low, high = min(module.snr_range), max(module.snr_range)
        if isinstance(module.loss, BitwiseCrossEntropy) and module.loss.snr_emphasis:
            middle = (loss["snr_db"][0] + loss["snr_db"][-1]) / 2
            if middle <= low < high:
                _warn("snr_emphasis", f"it ends at {middle:g} dB, the middle of the loss's snr_db")

    def _optimizer(self) -> Optimizer:
        # A schedule writes to the groups, and the factory may hand out one optimiser each time.
        optimizer = copy.copy(optimizer_of(self.module))
        optimizer.param_groups = [dict(group) for group in optimizer.param_groups]
        for group in (one for one in optimizer.param_groups if "lr" in one):
            group["lr"] = copy.deepcopy(group.pop("initial_lr", group["lr"]))
        return optimizer

    def _schedule(self, optimizer: Optimizer) -> dict[str, Any]:
        length = self.module.recipe.decay_steps or self.steps
        return schedule_config(self.module.make_scheduler, optimizer, length)

    def _of_schedule(self, optimizer: Optimizer) -> dict[str, Any]:
        config = dict(self._schedule(optimizer))
        schedule = config.pop("scheduler")
        self._kind, state = type(schedule), schedule.state_dict()
        built = {"class": self._kind.__name__} | stored_value(state)
        if isinstance(schedule, LambdaLR) and self.steps and config.get("interval") == "step":
            places = [(self.steps - 1) * k // 4 // config.get("frequency", 1) for k in range(5)]
            shares = (share(step) for share in schedule.lr_lambdas for step in places)
            built["shares"] = [float(f"{share:.6g}") for share in shares]
        return _arguments_in(state, self._kind) | {"built": built, "steps_by": stored_value(config)}


def _warn(key: str, reason: str) -> None:
    warnings.warn(f"{key} has no effect: {reason}", stacklevel=5)


def _of_group(group: dict[str, Any]) -> dict[str, Any]:
    left_out = ("params", *_OPTIMIZER_PATHS)
    return plain({key: one for key, one in group.items() if key not in left_out})


def _arguments_in(state: dict[str, Any], kind: type) -> dict[str, Any]:
    """Those of a schedule's arguments that its state holds."""
    names = [name for name in inspect.signature(kind).parameters if name != "last_epoch"]
    return {name: state[name] for name in names if isinstance(state.get(name), int | float | str)}


def _described(function: Any) -> dict[str, Any]:
    """Its name and its arguments, whether they are defaults, positional or named."""
    if isinstance(function, partial):
        given = inspect.signature(function.func).bind_partial(*function.args).arguments
        return _described(function.func) | stored_value(given | function.keywords)
    if hasattr(function, "__name__"):
        return _defaults(function) | {"name": function.__name__}
    is_fixed = not isinstance(function, nn.Module) or not list(function.parameters())
    return {"name": type(function).__name__} | (settings_of(function) if is_fixed else {})


def _defaults(function: Any) -> dict[str, Any]:
    try:
        known = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in function may have none
        return {}
    return stored_value({one.name: one.default for one in known if one.default is not one.empty})


def _unset(function: Any) -> dict[str, Any]:
    """What a partial's keywords were in a run that recorded none of them."""
    keywords = function.keywords if isinstance(function, partial) else {}
    return {key: _defaults(function.func).get(key) for key in keywords}


def _constants(loss: Any) -> dict[str, Any]:
    """What else tells losses of one name apart. Calling one to see might change its state."""
    if isinstance(loss, partial):
        given = {f"argument {k}": one for k, one in enumerate(loss.args)} | loss.keywords
        arrays = {
            key: one
            for key, one in given.items()
            if isinstance(one, Tensor | np.ndarray) and not getattr(one, "requires_grad", False)
        }
        return _constants(loss.func) | plain(arrays, by_settings)
    if not inspect.isfunction(loss):
        return {}
    code, is_lambda = loss.__code__, loss.__name__ == "<lambda>"
    read = {name: loss.__globals__.get(name) for name in code.co_names if is_lambda}
    # A variable that it writes is its state, and no setting.
    written = {one.argval for one in dis.get_instructions(code) if one.opname == "STORE_DEREF"}
    for name, cell in zip(code.co_freevars, loss.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            read[name] = None if name in written else cell.cell_contents
    found: dict[str, Any] = {key: one for key, one in read.items() if isinstance(one, int | float)}
    if is_lambda:
        found["names"] = sorted(code.co_names)
        found["numbers"] = [one for one in code.co_consts if isinstance(one, int | float)]
    return found
