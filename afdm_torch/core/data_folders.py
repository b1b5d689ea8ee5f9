"""Where the configs and the shipped checkpoints lie."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A wheel carries both inside the package; a clone has them beside it.
_ROOT = _PACKAGE if (_PACKAGE / "conf" / "__init__.py").is_file() else _PACKAGE.parent

CONFIG_FOLDER = _ROOT / "conf"
CHECKPOINT_FOLDER = _ROOT / "checkpoints"
