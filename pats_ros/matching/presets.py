"""Named budgets. Every preset runs the same three levels with the same weights."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    """How much work each level may do. With the image sizes, it fixes the shape of every tensor."""

    size: int
    """Working size: images are resized to the area of a 4:3 image with this long side."""
    octave_steps: tuple[int, ...]
    """Sizes at which an image votes, in half-octaves below the working size."""
    queries: int
    """Cells of each of those sizes that look for a partner."""
    votes: int
    """The best of those pairs that are kept."""
    windows: tuple[int, ...]
    """Level 2 windows in each pass. Later passes refit and extend what earlier ones found."""
    closeup: bool
    """Whether the later passes enlarge the part of the source that a zoomed target shows."""
    fine_windows: int | None
    """Level 3 windows; None gives one to every 8 px sub-patch."""
    matches: int | None
    """The most matches, chosen to be well spread; None keeps every 2 px sub-patch."""
    min_confidence: float
    chunk: int = 1 << 19
    """Pixels of windows that go through the network together. Bounds memory, and leaves the result alone."""


PRESETS = {
    "fast": Budget(448, (0, 2), 256, 320, (10, 10), False, 240, 1000, 0.2),
    "accurate": Budget(640, (0, 1, 2, 3, 4), 1000, 2048, (48, 56, 56), True, 1150, 3000, 0.2),
    "dense": Budget(640, (0, 1, 2, 3, 4), 1200, 2048, (100, 100, 100, 100), True, None, None, 0.1),
}
