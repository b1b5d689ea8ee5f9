"""Finding YAML files, ours and users'. This needs no Hydra."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

YAML_SUFFIXES = (".yaml", ".yml")


def _yaml_files(paths: Iterable[Path]) -> list[Path]:
    """The YAML files among `paths`, with `a.yaml` ahead of any other spelling of it."""
    files = (path for path in paths if path.suffix.lower() in YAML_SUFFIXES and path.is_file())
    return sorted(files, key=lambda path: (path.with_suffix(".yaml"), path.suffix != ".yaml"))


def files_of(folder: Path | None, config_path: str) -> list[Path]:
    """The files that could hold a config, which is named with or without its suffix."""
    if folder is None:
        return []
    path = folder / config_path
    if path.suffix.lower() in YAML_SUFFIXES and path.is_file():
        return [path]
    name = path.name.removesuffix(".yaml")
    return _yaml_files(one for one in path.parent.glob("*") if one.stem == name)


def options(group: str, folders: Iterable[Path]) -> dict[str, Path]:
    """The files of a config group by name. As in Hydra, the first folder wins."""
    found: dict[str, Path] = {}
    for folder in folders:
        for path in _yaml_files((folder / group).rglob("*")):
            found.setdefault(path.relative_to(folder / group).with_suffix("").as_posix(), path)
    return found


def folder_of(place: str) -> Path | None:
    """The folder of an entry of Hydra's search path, if it has one."""
    from importlib import resources

    scheme, _, name = place.rpartition("://")
    if scheme in ("", "file"):
        return Path(name)
    try:
        return Path(str(resources.files(name.replace("/", ".")))) if scheme == "pkg" else None
    except (ImportError, ValueError, TypeError):
        return None
