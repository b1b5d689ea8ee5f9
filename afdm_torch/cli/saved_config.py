"""The config that a run leaves in its folder."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from afdm_torch.core.describing import versions
from afdm_torch.core.storage import write_text

CONFIG_FORMAT_VERSION = 1


def save_config(config: DictConfig, path: Path, link: dict[str, Any]) -> None:
    """Write the resolved config, with the chosen options, derived values and versions."""
    choices = HydraConfig.get().runtime.choices
    resolved: Any = OmegaConf.to_container(config, resolve=True)
    resolved["run"] = {
        "format_version": CONFIG_FORMAT_VERSION,
        "choices": {group: choice for group, choice in choices.items() if "/" not in group},
        "link": link,
        "versions": versions(),
    }
    write_text(path, OmegaConf.to_yaml(resolved))
