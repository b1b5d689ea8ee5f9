import gc
import re
import sys

import pytest
import torch
from hypothesis import settings

from afdm_torch.cli import entry
from afdm_torch.core.tensors import keep_freed_memory
from afdm_torch.kernels.fusion import decorator

collect_ignore = ["portability/on_the_standin.py"]
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# The suite runs in one process for each core.
torch.set_num_threads(1)
gc.disable()  # until the tests are collected


def pytest_collection_finish():
    # Otherwise every full collection walks all of torch's and Lightning's objects.
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()
    keep_freed_memory()


@pytest.fixture(autouse=True)
def _seeded(monkeypatch):
    # Most tests send a few frames once, which would spend its time compiling kernels.
    monkeypatch.setattr(decorator, "FEWEST_IN_A_RECEIVER", decorator.FEWEST_FRAMES)
    torch.default_generator.manual_seed(0)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, request):
    """Run an `afdm-…` command line in this process, in an empty folder; return what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    if not request.node.get_closest_marker("draws"):
        # Figures are built and saved, but blank: drawing them takes longer than a short run.
        monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda figure, renderer: None)

    def run(line, *more, fails=False):
        name, *arguments = (re.sub(r"^'(.*)'$", r"\1", word) for word in line.split())
        monkeypatch.setattr(sys, "argv", [name, *arguments, *more])
        main = getattr(entry, {"afdm-eval": "evaluate"}.get(name, name.removeprefix("afdm-")))
        if not fails:
            main()
            return "".join(capsys.readouterr())
        with pytest.raises(SystemExit) as stopped:
            main()
        assert stopped.value.code not in (0, None)
        return capsys.readouterr().err

    return run
