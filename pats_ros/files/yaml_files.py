"""YAML as users save it, within limits that bound the time and memory which a file can cost."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from pats_ros.errors import InputError
from pats_ros.files.tables import read_text

MAX_BYTES = 8 * 2**20
MAX_DEPTH = 64
MAX_VALUES = 500_000
"""Keys, values, lists and sections. Like the two limits above, it holds with every alias written out."""

UNDECODED = "\N{REPLACEMENT CHARACTER}"
"""Stands for each byte that is not UTF-8, which is harmless in a comment."""

# libyaml is ROS's parser too. Unlike PyYAML's own, it takes a tab between two tokens, as the specification does.
_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_BaseLoader: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)

UNTAGGED = "?"
_NOT_UTF8 = "this is not UTF-8 text; save the file as UTF-8"
_CAUSES = {  # Of a syntax error on such a line, which the parser would not name.
    r" *\t": "it is indented with a tab; use spaces",
    "```": "remove this line of Markdown",
    f"[^#]*{UNDECODED}": _NOT_UTF8,
}


class _NodeLoader(_BaseLoader):
    DEFAULT_SCALAR_TAG = DEFAULT_SEQUENCE_TAG = DEFAULT_MAPPING_TAG = UNTAGGED


def load_document(text: str) -> Any:
    """The one document that is not empty, or None."""
    for event in yaml.parse(text, _BaseLoader) if UNDECODED in text else ():
        if UNDECODED in getattr(event, "value", ""):
            raise yaml.MarkedYAMLError(problem=_NOT_UTF8, problem_mark=event.start_mark)  # type: ignore[arg-type]
    documents = [document for document in yaml.load_all(text, _SafeLoader) if document not in (None, "")]
    if len(documents) > 1:
        raise yaml.YAMLError(f"it holds {len(documents)} documents, separated by ---, where one is expected")
    return documents[0] if documents else None


def compose_documents(text: str) -> list[yaml.Node]:
    """Each document as nodes, which keep their lines, their text and tags such as !!opencv-matrix."""
    return list(yaml.compose_all(text, _NodeLoader))


def mapping_items(tree: yaml.Node) -> Iterator[tuple[str, yaml.Node]]:
    """A mapping's items, after those that it merges in with `<<`."""
    if isinstance(tree, yaml.MappingNode):
        for merged in (child for key, child in tree.value if key.value == "<<"):
            for source in reversed(merged.value) if isinstance(merged, yaml.SequenceNode) else [merged]:
                yield from mapping_items(source)
        yield from ((key.value, child) for key, child in tree.value if isinstance(key.value, str) and key.value != "<<")


def read_yaml(path: str | Path, parse: Callable[[str], Any] = load_document) -> Any:
    """What `parse` makes of the file's text. A syntax error or a passed limit is an InputError that names the line."""
    return parse_yaml(read_text(path, MAX_BYTES), path, parse)


def parse_yaml(text: str, source: str | Path, parse: Callable[[str], Any] = load_document) -> Any:
    """As `read_yaml`, for text that errors call `source`."""
    text = re.sub("[\udc80-\udcff\x80-\x9f]", UNDECODED, text)  # A legacy code page also decodes to control codes.
    text = re.sub(r"(?m)^%YAML:.*", "", text)  # OpenCV's spelling of the directive.
    text = re.sub(r"(?m)^ *\t[ \t]*(?=#|$)", "", text)  # Valid before a comment or on an empty line, but refused.
    text = re.sub("(?m)(?:^|(?<=:))[ \xa0]+", lambda gap: " " * len(gap[0]), text)  # No-break spaces, from a web page.
    try:
        _check_limits(text, source)
        return parse(text)
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, OverflowError) as error:  # The last two: a date or number that cannot be.
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        line = text.split("\n")[min(mark.line, text.count("\n"))] if mark else ""
        problem = next((cause for pattern, cause in _CAUSES.items() if re.match(pattern, line)), problem)
        raise InputError(f"{source}{f', line {mark.line + 1}' if mark else ''}: not valid YAML: {problem}") from error


@dataclass
class _Extent:
    """How large a node is once its aliases are written out."""

    values: int = 1
    characters: int = 0
    depth: int = 0
    anchor: str | None = None


def _check_limits(text: str, source: str | Path) -> None:
    """Works on the parser's events, which need neither recursion nor any expansion."""
    anchored: dict[str | None, _Extent | None] = {}
    unfinished = [_Extent(0)]
    for event in yaml.parse(text, _BaseLoader):
        node: _Extent | None
        if isinstance(event, yaml.CollectionStartEvent):
            unfinished.append(_Extent(depth=1, anchor=event.anchor))
            anchored[event.anchor], node = None, _Extent(0)
        elif isinstance(event, yaml.CollectionEndEvent):
            node = anchored[unfinished[-1].anchor] = unfinished[-1]
            del unfinished[-1]
        elif isinstance(event, yaml.ScalarEvent):
            node = anchored[event.anchor] = _Extent(1, len(event.value))
        elif isinstance(event, yaml.AliasEvent):
            node = anchored.get(event.anchor, _Extent())
        else:
            continue
        if problem := "an alias stands inside its own anchor" if node is None else _add(node, unfinished):
            raise InputError(f"{source}, line {getattr(event.start_mark, 'line', 0) + 1}: {problem}")


def _add(node: _Extent, unfinished: list[_Extent]) -> str | None:
    """Count a node into the innermost unfinished one, and name the limit that this passes."""
    parent = unfinished[-1]
    parent.values += node.values
    parent.characters += node.characters
    parent.depth = max(parent.depth, node.depth + 1)
    if len(unfinished) - 1 + node.depth > MAX_DEPTH:
        return f"it is nested deeper than the limit of {MAX_DEPTH} levels"
    if parent.values > MAX_VALUES or parent.characters > MAX_BYTES:
        return f"with its aliases written out it is over the limit of {MAX_VALUES:,} values or {MAX_BYTES >> 20} MiB"
    return None
