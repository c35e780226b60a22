"""The node's parameter file, read without ROS."""

from __future__ import annotations

import difflib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import yaml

from pats_ros.errors import InputError
from pats_ros.files.yaml_files import UNDECODED, read_yaml
from pats_ros.frontend.settings import PARAMETERS, Settings

CONFIG_VERSION = 1
"""The newest `config_version` that is understood. A file without one is version 1."""

_MARKER = "ros__parameters"
_DEEPEST = 16
# ROS's own reader is not quite YAML: it takes y and n for booleans, and 1e-3 for a number.
_BOOLEANS = {word: index < 4 for index, word in enumerate(("true", "yes", "y", "on", "false", "no", "n", "off"))}


def read_settings(path: str | Path, node: str = "/pats/matcher") -> Settings:
    """The settings that a ROS 2 parameter file gives the node of this name.

    Sections apply in their order, wildcards included. If none names `node` and just one other holds any of these
    settings, that is taken for the same node under another name. Other parameters, such as the node's own, are passed
    over.
    """
    sections = list(_sections(read_yaml(path, lambda text: yaml.compose(text, yaml.SafeLoader)), "", path))
    if not sections:
        raise InputError(f"{path} has no section {_MARKER}, so it is not a ROS 2 parameter file")
    chosen = [entries for name, entries in sections if _names(name, node)]
    if not any(entries.keys() & PARAMETERS.keys() for entries in chosen):
        others = {name: entries for name, entries in sections if entries.keys() & PARAMETERS.keys()}
        if len(others) > 1 or not (others or chosen):
            found = ", ".join(others or (name for name, _ in sections))
            raise InputError(f"{path} has no parameters for {node}, only for {found}")
        chosen += others.values()

    values = {}
    for name, entry in {name: entry for entries in chosen for name, entry in entries.items()}.items():
        try:
            if name == "config_version":
                check_config_version(_value(entry))
            elif name in PARAMETERS:
                values[name] = PARAMETERS[name].check(_value(entry))
            elif close := difflib.get_close_matches(name, PARAMETERS, 1, 0.85):
                warnings.warn(f"{path}: {name!r} is no parameter; did you mean {close[0]}?", stacklevel=2)
        except InputError as error:
            raise InputError(f"{path}, line {entry.start_mark.line + 1}: {error}") from error
    try:
        return Settings().updated(**values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def check_config_version(version: object) -> None:
    """Refuse parameters that were written for a later release."""
    if version not in range(1, CONFIG_VERSION + 1):
        raise InputError(f"config_version is {version!r}, and this release reads up to {CONFIG_VERSION}")


def _sections(tree: yaml.Node | None, name: str, path: str | Path) -> Iterator[tuple[str, dict[str, yaml.Node]]]:
    """Each node's full name and its parameters. Namespaces may be nested keys or parts of one key."""
    if not isinstance(tree, yaml.MappingNode) or name.count("/") > _DEEPEST:
        return
    for key, child in tree.value:
        if key.value != _MARKER:
            yield from _sections(child, f"{name}/{str(key.value).strip('/')}", path)
        elif isinstance(child, yaml.MappingNode):
            yield name, {str(parameter.value): value for parameter, value in child.value}
        elif child.value == "":
            yield name, {}
        else:
            raise InputError(f"{path}, line {key.start_mark.line + 1}: {_MARKER} must hold lines of name: value")


def _names(section: str, node: str) -> bool:
    wildcards = {"*": "/[^/]+", "**": "(/[^/]+)*"}
    pattern = "".join(wildcards.get(part, f"/{re.escape(part)}") for part in section.split("/") if part)
    return re.fullmatch(pattern, "/" + node.strip("/")) is not None


def _value(entry: yaml.Node) -> object:
    if not isinstance(entry, yaml.ScalarNode):
        raise InputError("expected one value, not a list or a section")
    if UNDECODED in entry.value:
        raise InputError("this is not UTF-8 text; save the file as UTF-8")
    if entry.style is not None:
        return entry.value
    if entry.value.lower() in _BOOLEANS:
        return _BOOLEANS[entry.value.lower()]
    for kind in (int, float):
        try:
            return kind(entry.value)
        except ValueError:
            continue
    return entry.value
