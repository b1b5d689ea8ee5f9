"""In a clone, makes the top-level `conf/` the package `afdm_torch.conf`, as it is in a wheel."""

from importlib.util import spec_from_file_location

from afdm_torch.core.data_folders import CONFIG_FOLDER

__spec__ = spec_from_file_location(__name__, CONFIG_FOLDER / "__init__.py")  # type: ignore[assignment]
__file__ = str(CONFIG_FOLDER / "__init__.py")
__path__ = [str(CONFIG_FOLDER)]
