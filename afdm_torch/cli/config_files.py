"""Finding and reading YAML files, ours and users', and the resolvers that they may call."""

from __future__ import annotations

import functools
import re
import sys
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, ClassVar

import yaml
from hydra._internal.core_plugins import file_config_source, importlib_resources_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf

from afdm_torch.core.data_folders import CONFIG_FOLDER
from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.yaml_text import read_yaml_text, without_needless_quotes

_YAML_SUFFIXES = (".yaml", ".yml")
# YAML 1.1 reads the MATLAB range 5:5:30 as a number in base 60.
_RANGE = re.compile(
    r"""(["'][^\n]*?["'])|(?<![^\s\[,])(-?[\d.]+(?::-?[\d.]+){1,2})(?=\s*(?:[\],}#]|$))""", re.M
)
_PACKAGE_HEADER = re.compile(r"^#\s*@package\s+(\S+)", re.M)
_OWN_PROVIDERS = ("hydra", "main")
# `modulation=NAME` sets a key, even where a folder of that name holds the constellations.
_NO_GROUP = "modulation"
# These hold names and paths, where '1.10' is not 1.1.
_TEXT_KEYS = (
    *("defaults", "hydra", "run", "name", "receivers", "base", "init", "data", "input", "output"),
    *("output_dir", "default_root_dir", "save_dir", "dirpath", "filename", "version"),
)


def _filter_memory(iqi: Mapping[str, Any]) -> int:
    """The length of the longest branch filter, less one: all that a FIR receiver assumes."""
    taps = [
        iqi[end].get(key)
        for end in ("tx", "rx")
        for key in ("i_filter", "q_filter", "filter_spread")
    ]
    return max(1, *(len(filter_) if OmegaConf.is_list(filter_) else 1 for filter_ in taps)) - 1


OmegaConf.register_new_resolver("filter_memory", _filter_memory, replace=True)
OmegaConf.register_new_resolver(
    "home", lambda path: str(Path(str(path)).expanduser()), replace=True
)


def read_yaml(path: Path) -> DictConfig:
    """Read a mapping in any Unicode encoding, with ranges as text and quoted numbers as numbers."""
    text = _RANGE.sub(lambda match: match[1] or f'"{match[2]}"', read_yaml_text(path))
    try:
        text = without_needless_quotes(text, _TEXT_KEYS)
        content = OmegaConf.create(text) if isinstance(yaml.safe_load(text) or {}, dict) else None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}," if mark else str(path)
        raise InputError(f"{place} is not valid YAML: {getattr(error, 'problem', error)}") from None
    if not isinstance(content, DictConfig):
        raise InputError(f"{path} must hold lines of the form 'key: value'")
    return content


def user_folders() -> list[Path]:
    """The running job's config folders, other than ours."""
    sources = HydraConfig.get().runtime.config_sources if HydraConfig.initialized() else []
    places = [f"{one.schema}://{one.path}" for one in sources if one.provider not in _OWN_PROVIDERS]
    return [folder for folder in map(folder_of, places) if folder is not None]


def options(group: str, folders: Iterable[Path]) -> dict[str, Path]:
    """The files of a config group by name. As in Hydra, the first wins, unless it is to yield."""
    found: dict[str, Path] = {}
    for folder in folders:
        for path in _yaml_files((folder / group).rglob("*")):
            name = path.relative_to(folder / group).with_suffix("").as_posix()
            is_ours = name in found and found[name].is_relative_to(CONFIG_FOLDER)
            if name not in found or (is_ours and _yields(f"{group}/{name}")):
                found[name] = path
    return found


@functools.cache
def _yields(config_path: str) -> bool:
    """Whether a user's file wins over ours, as it did before we had one of that name."""
    reserved = (CONFIG_FOLDER / "reserved.txt").read_text().splitlines()
    return "/" in config_path and config_path.removesuffix(".yaml") not in reserved


def _files_of(folder: Path | None, config_path: str) -> list[Path]:
    """The files that could hold a config, which is named with or without its suffix."""
    if folder is None:
        return []
    path = folder / config_path
    if path.suffix.lower() in _YAML_SUFFIXES and path.is_file():
        return [path]
    name = path.name.removesuffix(".yaml")
    return _yaml_files(one for one in path.parent.glob("*") if one.stem == name)


def folder_of(place: str) -> Path | None:
    """The folder of an entry of Hydra's search path, if it has one."""
    scheme, _, name = place.rpartition("://")
    if scheme in ("", "file"):
        return Path(name)
    try:
        return Path(str(resources.files(name.replace("/", ".")))) if scheme == "pkg" else None
    except (ImportError, ValueError, TypeError):
        return None


def _yaml_files(paths: Iterable[Path]) -> list[Path]:
    """The YAML files among `paths`, with `a.yaml` ahead of any other spelling of it."""
    files = (path for path in paths if path.suffix.lower() in _YAML_SUFFIXES and path.is_file())
    return sorted(files, key=lambda path: (path.with_suffix(".yaml"), path.suffix != ".yaml"))


@functools.cache
def _warn(text: str) -> None:
    """Hydra loads a file several times, and before a job takes charge of warnings."""
    print(f"warning: {text}", file=sys.stderr)


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's source for folders, reading with `read_yaml`. Its registry insists on this name."""

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path)
        if provider not in _OWN_PROVIDERS:
            ImportlibResourcesConfigSource.newest_rivals.append(Path(self.path))

    def is_group(self, config_path: str) -> bool:
        return config_path != _NO_GROUP and super().is_group(config_path)

    def is_config(self, config_path: str) -> bool:
        return bool(_files_of(Path(self.path), config_path))

    def load_config(self, config_path: str) -> ConfigResult:
        if not self.is_config(config_path):
            return super().load_config(config_path)
        path, *hidden = _files_of(Path(self.path), config_path)
        for other in hidden:
            _warn(f"{other} is not used, as {path.name} lies beside it")
        # Hydra stops looking for the header at a `---` or an ordinary comment, and an overlay
        # without one would have no effect.
        header = _PACKAGE_HEADER.search(text := read_yaml_text(path))
        is_overlay = config_path.startswith(("experiment/", "recipe/"))
        content = read_yaml(path)
        if not content and yaml.safe_load(text) is None and self.provider not in _OWN_PROVIDERS:
            _warn(f"{path} is empty, so it sets nothing")
        if config_path.startswith("impairments/") and "_target_" in content and not header:
            content = OmegaConf.create({path.stem: content})  # each has a key of its own
        return ConfigResult(
            config=content,
            path=f"{self.scheme()}://{self.path}",
            provider=self.provider,
            header={"package": header[1] if header else "_global_" if is_overlay else None},
        )


class ImportlibResourcesConfigSource(
    importlib_resources_config_source.ImportlibResourcesConfigSource
):
    """Hydra's source for packages, which leaves users' packages to `FileConfigSource`."""

    # Hydra builds a search path's sources in order, ours first, and tells none of the others.
    newest_rivals: ClassVar[list[Path | None]] = []

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path)
        self._rivals: list[Path | None] = []
        if provider == "main":
            type(self).newest_rivals = self._rivals
        self.newest_rivals.append(self._folder())

    def is_group(self, config_path: str) -> bool:
        return config_path != _NO_GROUP and super().is_group(config_path)

    def is_config(self, config_path: str) -> bool:
        if _yields(config_path) and any(_files_of(one, config_path) for one in self._rivals):
            return False
        return bool(_files_of(self._folder(), config_path)) or super().is_config(config_path)

    def load_config(self, config_path: str) -> ConfigResult:
        if not _files_of(folder := self._folder(), config_path):
            return super().load_config(config_path)
        return FileConfigSource(self.provider, str(folder)).load_config(config_path)

    def _folder(self) -> Path | None:
        return None if self.provider in _OWN_PROVIDERS else folder_of(self.full_path())


def install_text_source() -> None:
    """Have Hydra read users' folders and packages with `FileConfigSource`."""
    Plugins.instance()
    SourcesRegistry.instance().types["file"] = FileConfigSource
    SourcesRegistry.instance().types["pkg"] = ImportlibResourcesConfigSource
