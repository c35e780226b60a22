"""The files that release 0.1.0 wrote, and how today's values are held against them."""

import re
from pathlib import Path

import yaml

FILES = Path(__file__).parents[1] / "released"


def leaves(tree, prefix=""):
    """A nested mapping's values by their dotted keys."""
    if not isinstance(tree, dict):
        return {prefix: list(tree) if isinstance(tree, tuple) else tree}
    return {name: leaf for key, child in tree.items() for name, leaf in leaves(child, f"{prefix}.{key}").items()}


def assert_holds(new, old):
    new, old = leaves(new), leaves(old)
    assert {name: new.get(name) for name in old} == old


def released_parameters():
    text = re.sub(r"(?m)^    # (\w+: \S+)$", r"    \1", (FILES / "matcher.yaml").read_text())
    return yaml.safe_load(text)["/**"]["ros__parameters"]
