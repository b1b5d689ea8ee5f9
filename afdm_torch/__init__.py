"""Differentiable AFDM links with IQ imbalance, and the receivers that undo it.

The names here are the public API, with those of `afdm_torch.analysis` and `afdm_torch.training`.
Other modules, and names with a leading underscore, may change between releases.
"""

import typing as _typing

if _typing.TYPE_CHECKING:
    from afdm_torch.api import *  # noqa: F403
else:
    # The commands import this package, and answer --help without waiting for torch.

    def __getattr__(name: str) -> object:
        # Tools probe every loaded module for names such as `__wrapped__`.
        if name == "__all__" or not name.startswith("_"):
            _load()
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _load()
        return list(globals())

    def _load() -> None:
        """Load all names at once, as a checkpoint finds its parts among the loaded classes."""
        import afdm_torch.api as api

        if "__all__" not in globals():
            names = {name: value for name, value in vars(api).items() if not name.startswith("_")}
            globals().update(names, __all__=sorted(names))
