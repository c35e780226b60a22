"""The matcher that the settings ask for."""

from __future__ import annotations

from typing import Any

from pats_ros.frontend.settings import Settings


def load_matcher(settings: Settings, threads: int = 0) -> Any:
    """A matcher that is ready for its first pair. torch takes seconds to load, so it is imported only here."""
    from pats_ros.matching.engines.onnx_engine import OnnxMatcher
    from pats_ros.matching.matcher import Matcher

    weights, size = settings.weights or None, settings.size or None
    matcher = (
        OnnxMatcher(settings.preset, weights, size=size, threads=threads or None)
        if settings.engine == "onnx"
        else Matcher(
            settings.preset, weights, settings.device, precision=settings.precision, size=size, threads=threads or None
        )
    )
    matcher.warm_up()
    return matcher
