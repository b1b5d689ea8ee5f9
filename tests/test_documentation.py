import re
from pathlib import Path

import afdm_torch
from afdm_torch.cli.config_files import options, read_yaml
from afdm_torch.core.data_folders import CONFIG_FOLDER

ROOT = Path(__file__).parents[1]


def test_links_between_pages_resolve():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*/*.md"), *ROOT.glob("*/README.md")]
    targets = [
        page.parent / target
        for page in pages
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    ]
    assert targets
    assert [target for target in targets if not target.exists()] == []


def test_links_to_sections_resolve():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}

    links = [
        (page.parent / target if target else page, anchor)
        for page in (ROOT / "README.md", *ROOT.glob("docs/*/*.md"))
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text())
    ]
    assert links
    assert [(page.name, anchor) for page, anchor in links if anchor not in anchors(page)] == []


def test_the_python_of_the_training_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/start/training.md").read_text()
    for listing in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(listing, {"__name__": "__main__"})
    for path in ("runs/hinge/best.ckpt", "runs/own/mine.ckpt"):
        assert afdm_torch.load_receiver(path, afdm_torch.Link()).mismatch.abs().min() > 0


def test_the_tutorials_compensator_lies_between_mmse_and_the_cascade(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs/tutorials/compensator.md").read_text(), {"__name__": "__main__"}
    for listing in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(listing, names)
    mmse, mine, cascade = (names["results"][name, 20].ber for name in ("mmse", "mine", "cascade"))
    assert mmse / 2 > mine > cascade


def test_the_configuration_page_names_every_key_and_option():
    page = "".join(
        (ROOT / f"docs/reference/{name}.md").read_text() for name in ("configuration", "receivers")
    )
    keys = {
        key
        for name in ("link", "eval", "train")
        for key in read_yaml(CONFIG_FOLDER / f"{name}.yaml")
    }
    for group in ("waveform", "channel", "iqi", "csi", "code", "impairments", "receiver", "model"):
        keys |= set(options(group, [CONFIG_FOLDER]))
    assert [key for key in keys - {"defaults", "hydra"} if f"`{key}" not in page] == []
