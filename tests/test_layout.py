"""An underscore keeps a name to its file."""

import ast
import importlib.resources
from pathlib import Path

import pytest

import afdm_torch as a

ROOT = Path(__file__).parents[1]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in (ROOT / "afdm_torch").rglob("*.py")
}
# Other libraries' own, for which they have no public name.
FOREIGN = {
    "_private",
    "_version",
    "_C",
    "_are_functorch_transforms_active",
    "_has_storage",
    "_current_level",
    "_asdict",
    "_replace",
    "_normalize_file_name",
    "_fields",
}


def test_no_file_uses_anothers_underscore_names():
    def own(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                yield node.name
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                yield getattr(node, "attr", getattr(node, "id", None))

    borrowed = [
        f"{name}: {node.attr}"
        for name, tree in TREES.items()
        for known in [{*own(tree), *FOREIGN, "_modules", "_buffers", "_parameters"}]
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr not in known
        if node.attr.startswith("_") and not node.attr.endswith("__")
    ]
    assert borrowed == []


def test_the_configs_of_a_clone_are_the_top_level_files():
    assert Path(str(importlib.resources.files("afdm_torch.conf"))) == ROOT / "conf"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: a.Link("ofdm"), r"waveform: .*such as OFDM\(64\); got 'ofdm'"),
        (lambda: a.Link(a.OFDM), "waveform: must be an instance"),
        (lambda: a.Link(channel="awgn"), "channel: must be"),
        (lambda: a.Link(radios=a.Mixer()), "radios: must be"),
        (lambda: a.Link(pilots=True), "pilots: must be"),
        (lambda: a.Link(code="ldpc"), "code: must be"),
        (lambda: a.Link(impairments=a.DCOffset()), "impairments: must be a list"),
        (lambda: a.Link(impairments=["rapp"]), "impairments: must be"),
        (lambda: a.Link().sample(1, 10, 0), "generator: must be"),
        (lambda: a.evaluate(a.Link(), {"x": a.MMSE}), "the class itself"),
        (lambda: a.load_receiver("learned_unfold", a.Link()), "did you mean learned_unfolded"),
    ],
)
def test_the_wrong_kind_of_argument_gets_a_sentence(call, message):
    with pytest.raises(a.InputError, match=message):
        call()
