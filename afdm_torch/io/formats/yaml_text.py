"""YAML as people type, paste and save it."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator
from pathlib import Path

import yaml

from afdm_torch.core.errors import InputError
from afdm_torch.core.storage import read_text

# A quoted string is matched first, so that what it holds is left alone.
_COMMENT = re.compile(r"""(["'][^\n]*?["'])|(?<!\S)#.*""")
_SPACING = re.compile(r"""(["'][^\n]*?["'])|((?:^|(?<=[:,-]))[ \xa0]+|[ \xa0]+(?=#|$))""", re.M)
_FENCED = re.compile(r"(\s*)```\w*(\n.*\n)```\s*", re.S)
# With a leading zero, as in '007', it is a name.
_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)(e[-+]?\d{1,2})?", re.A | re.I)


def read_yaml_text(path: Path) -> str:
    """A file's text, rid of what editors and web pages add where it has only one meaning."""
    try:
        text = read_text(path)
    except InputError:
        # The code page does not matter while only comments need it.
        text = path.read_text("utf-8-sig", errors="replace")
        if "\0" in text or "\ufffd" in _COMMENT.sub(lambda match: match[1] or "", text):
            raise
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1] + fenced[2]
    text = _SPACING.sub(lambda match: match[1] or match[2].replace("\xa0", " "), text)
    if not re.search(r"^\t* +[^\s#]", text, re.M):  # a tab's width only matters beside spaces
        text = re.sub(r"^\t+", lambda match: "  " * len(match[0]), text, flags=re.M)
    return text


def without_needless_quotes(text: str, text_keys: Container[str]) -> str:
    """Unquote numbers and truth values, except under `text_keys` or the tag `!!str`."""
    nodes = _values(yaml.compose(text, yaml.SafeLoader), text_keys, set())
    for node in sorted(nodes, key=lambda node: -node.start_mark.index):
        start, end, value = node.start_mark.index, node.end_mark.index, node.value.strip()
        if node.style not in ("'", '"') or "!" in text[start:end]:
            continue
        if _NUMBER.fullmatch(value):
            value = str(int(value) if value.lstrip("+-").isdigit() else float(value))
        elif value.lower() in ("true", "false"):
            value = value.lower()
        else:
            continue
        text = text[: text.index(node.style, start)] + value + text[end:]
    return text


def _values(
    node: yaml.Node | None, text_keys: Container[str], visited: set[yaml.Node | None]
) -> Iterator[yaml.ScalarNode]:
    """Each scalar that is a setting, once however many aliases it has."""
    if node in visited:
        return
    visited.add(node)
    if isinstance(node, yaml.ScalarNode):
        yield node
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _values(item, text_keys, visited)
    elif isinstance(node, yaml.MappingNode):
        for key, item in node.value:
            if key.value not in text_keys:
                yield from _values(item, text_keys, visited)
