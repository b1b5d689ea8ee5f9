"""The classes that users' YAML files name, by which a checkpoint's parts are rebuilt."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

import afdm_torch.api  # noqa: F401 (a checkpoint finds our parts among the loaded classes)
from afdm_torch.cli.build import built, resolved, target_of
from afdm_torch.cli.config_files import options, read_yaml, user_folders
from afdm_torch.core.errors import InputError
from afdm_torch.phy.frame_format import FrameFormat


def users_builders(config: DictConfig) -> dict[str, Callable[..., Any]]:
    """By class name, and a model by its file's name too. Nothing is imported until it is used."""
    builders: dict[str, Callable[..., Any]] = {}
    for group in ("experiment", "impairments", "receiver", "model"):
        for name, path in options(group, user_folders()).items():
            try:
                content = OmegaConf.to_container(read_yaml(path))
            except InputError:
                continue  # reported when it is chosen
            for node in _nodes(content):
                if group == "model" and node is content:
                    builders[name] = _Builder(config, node)
                if not str(node["_target_"]).startswith(("afdm_torch.", "torch.nn.")):
                    builders[str(node["_target_"]).rpartition(".")[2]] = _Builder(config, node)
    return builders


class _Builder:
    """Calls a node's class with stored arguments, and the modules that only the node has."""

    def __init__(self, config: DictConfig, node: dict[str, Any]) -> None:
        self.config, self.node = config, node

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """Lends `inspect.signature` the class's parameters."""
        target = target_of(self.node)
        return target.__init__ if isinstance(target, type) else target  # type: ignore[misc]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        missing = {
            k: v for k, v in self.node.items() if k not in keywords and next(_nodes(v), None)
        }
        frame_format = next((one for one in arguments if isinstance(one, FrameFormat)), None)
        supplied = built(resolved(self.config, missing), frame_format)
        return target_of(self.node)(*arguments, **supplied, **keywords)


def _nodes(value: Any) -> Iterator[dict[str, Any]]:
    """Every node with a `_target_`."""
    if isinstance(value, dict):
        if "_target_" in value:
            yield value
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from _nodes(item)
