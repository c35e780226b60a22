"""Optional dependencies, imported where they are needed."""

from importlib import import_module
from typing import Any

from pats_ros.errors import PatsError


def require(module: str, purpose: str, install: str | None = None) -> Any:
    """Import a module, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise PatsError(f"{purpose} needs {module} ({error}): run `{install or f'pip install {module}'}`") from error
