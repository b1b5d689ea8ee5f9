"""The site: the Markdown as it lies in the repository, and a page for each public name."""

import re
import shutil
from collections import defaultdict
from importlib import import_module, metadata
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.inspect import signature, stringify_signature

ROOT = Path(__file__).parents[1]
project, release = "afdm_torch", metadata.version("afdm-torch")
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/*/*.md", "docs/api/*", "checkpoints/*.md", "examples/*.ipynb"]
exclude_patterns = [".*", "runs", "build", "docs/_build"]
html_theme, html_title, html_math_renderer = "furo", "afdm_torch", "mathml"
html_show_copyright = html_copy_source = False
myst_heading_anchors, myst_enable_extensions = 3, ["dollarmath"]
nb_execution_raise_on_error, nb_execution_in_temp, nb_execution_timeout = True, True, 300
nb_output_stderr, default_role = "remove", "code"
autodoc_inherit_docstrings, autodoc_member_order = False, "bysource"
autodoc_preserve_defaults, napoleon_use_rtype = True, False
python_maximum_signature_line_length = 80

MODULES = ("afdm_torch", "afdm_torch.training", "afdm_torch.analysis")
TOPICS = {
    "link": "The link",
    "phy": "Waveforms, constellations, pilots and codes",
    "channels": "Channels",
    "hardware": "Hardware",
    "receivers": "Receivers",
    "learned": "Learned receivers and transmitters",
    "training": "Training",
    "evaluation": "Evaluation",
    "analysis": "Analysis",
    "io": "Files",
    "sdr": "Real radios",
}


def write_api(app):
    folder, topics = ROOT / "docs/api", defaultdict(list)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            directive = f"autofunction:: {path}"
            if isinstance(value, type):
                directive = f"autoclass:: {path}\n   :members:\n   :show-inheritance:"
            (folder / f"{path}.rst").write_text(f"{name}\n{'=' * len(name)}\n\n.. {directive}\n")
            topics[TOPICS.get(value.__module__.split(".")[1], "Basics")].append(path)
    sections = (
        f"{title}\n{'-' * len(title)}\n\n.. toctree::\n   :maxdepth: 1\n\n"
        + "".join(f"   {path}\n" for path in topics[title])
        for title in (*TOPICS.values(), "Basics")
    )
    (folder / "index.rst").write_text("\n".join(["API reference\n=============\n", *sections]))


def adapt(app, name, source):
    """A site has no folders to link to, and takes its sidebar from the README's table."""

    def link(found):
        return found[1] if ((ROOT / name).parent / found[2]).is_dir() else found[0]

    if not name.startswith("examples"):
        source[0] = re.sub(r"\[([^]]*)\]\(([^)#:]+)\)", link, source[0])
    if name != root_doc:
        return
    for caption, rows in re.findall(r"^\| \*\*(\w+)\*\* (.*(?:\n\| \|.*)*)", source[0], re.M):
        pages = re.findall(r"\]\(([^)#]+)\.(?:md|ipynb)\)", rows)
        pages += ["docs/api/index"] * (caption == "Reference")
        listed = "\n".join(pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{listed}\n```\n"


def constructor(app, kind, name, value, options, shown, returns):
    """Sphinx prefers `__new__`, which in our base classes takes any arguments."""
    if kind != "class" or "**keywords" not in (shown or ""):
        return None
    if not value.__init__.__module__.startswith(project):
        return "()", None
    own = signature(value.__init__, bound_method=True)
    return stringify_signature(own, show_return_annotation=False, unqualified_typehints=True), None


def as_mathml(translator, node):
    """Browsers set it themselves, so the site needs no script from elsewhere."""
    display = "inline" if isinstance(node, nodes.math) else "block"
    formula = convert(node.astext(), display=display)
    scrolling = f'<div style="overflow: auto hidden; padding: 1em 0">{formula}</div>'
    translator.body.append(formula if display == "inline" else scrolling)
    raise nodes.SkipNode


def add_index(app, error):
    if error is None:
        shutil.copyfile(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("builder-inited", write_api)
    app.connect("source-read", adapt)
    app.connect("autodoc-process-signature", constructor)
    app.connect("build-finished", add_index)
