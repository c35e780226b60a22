"""Named budgets. Every preset runs the same network with the same weights."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from pats_ros.errors import InputError
from pats_ros.matching.config import ModelConfig

MIN_SIZE, MAX_SIZE = 128, 2048


class Poll(NamedTuple):
    """One round of voting."""

    steps: tuple[int, ...]
    """Sizes at which an image votes, in half-octaves below the working size. The first is 0."""
    queries: int
    """Cells of each of those sizes that look for a partner."""
    votes: int
    """The best of those pairs that are kept."""


class Look(NamedTuple):
    """The work of a second look."""

    area: float = 1.8
    """Of its canvases, over the working image's."""
    poll: Poll = Poll((0, 1, 2), 900, 1536)
    windows: tuple[int, ...] = (40, 40, 40)
    fine_windows: int = 896
    least_slack: float = 2.5
    """Matches that fix the epipolar geometry to fewer degrees gain too little by it."""
    detail: float = 1.0
    """The size of the images that its canvases are painted from, over the working size."""


_LOOK = Look()


@dataclass(frozen=True)
class Budget:
    """The most work that each level may do."""

    size: int
    """Working size: images are resized to the area of a 4:3 image with this long side."""
    first_poll: Poll
    """Enough for an easy pair. Its sizes are encoded with the image."""
    full_poll: Poll
    """For the other pairs."""
    windows: tuple[int, ...]
    """Level 2 windows in each pass. Later passes refit and extend what earlier ones found."""
    closeup: bool
    """Whether the later passes enlarge the part of the source that a zoomed target shows."""
    fine_windows: int | None
    """Level 3 windows; None gives one to every 8 px sub-patch."""
    matches: int | None
    """The most matches, chosen to be well spread; None keeps every 2 px sub-patch."""
    min_confidence: float
    turns: int
    """Even turns of image 1 that are tried when the first poll is weak; 1 tries none."""
    tilts: int
    """Directions of foreshortening that are tried then."""
    least_priority: float
    """What a level 2 window must promise to be worth its time."""
    easy_share: float = 1.0
    """The fraction of the first pass that a pair with `enough_consensus` gets. Later steps are cut by less."""
    tracked_windows: int = 0
    """Level 3 windows of a pair that starts from the last one. With 0, every pair is searched."""
    sure: float = 0.0
    """The confidence that a sub-patch needs unless it is the best of its window."""
    enough_votes: int = 0
    """With so many voted cells, an easy pair skips levels 1 and 2. With 0, none does."""
    second_look: bool = False
    """Whether a hard pair's overlap is aligned, enlarged and searched again. The two searches share the `matches`."""
    spread: float = 0.0
    """The power of a window's crowding that lowers its claim on the `matches`."""
    adaptive: bool = True
    """Whether a pair gets only the work that it needs. Without, the image sizes fix the shape of every tensor and
    nothing is read back from the device, as an exported graph needs: then there is one full poll, upright."""
    chunk: int = 1 << 18
    """Pixels of windows that go through the network together. Bounds memory, and leaves the result alone."""
    least_consensus: float = 0.0
    """An alignment whose first poll finds less is given up as chance. With 0, even a long shot is matched."""
    enough_consensus: float = math.inf
    """An alignment whose first poll finds this much gains nothing by the full one."""
    least_windows: int = 64
    """Level 3 windows that a pair gets however short its time limit is."""
    look: Look = _LOOK
    gaps_first: bool = False
    """Whether the later passes, too few to cover the image, go first to textured places that have no match or vote."""
    past_part: Look | None = None
    """The work of each look past a part of the robot, if the usual work is too little for what that leaves in view."""

    @property
    def sizes(self) -> tuple[int, ...]:
        """The working size, and the second look's if that is another."""
        detail = round(self.look.detail * self.size)
        return (self.size, detail) if self.second_look and detail != self.size else (self.size,)

    def for_area(self, factor: float) -> Budget:
        """For images with `factor` times the pixels: level 2 gets as many windows for each."""

        def scaled(windows: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(max(min(8, count), round(count * factor)) for count in windows)

        def fitted(look: Look) -> Look:
            return look._replace(windows=scaled(look.windows))

        past_part = self.past_part and fitted(self.past_part)
        return replace(self, windows=scaled(self.windows), look=fitted(self.look), past_part=past_part)

    def eased(self) -> Budget:
        """For a pair with `enough_consensus`."""
        (first, *later), share = self.windows, self.easy_share
        windows = (share * first, *(share ** (2 / 3) * count for count in later))
        return replace(
            self,
            windows=tuple(max(1, round(count)) for count in windows),
            fine_windows=self.fine_windows and round(share ** (1 / 3) * self.fine_windows),
            matches=self.matches and round(share ** (1 / 3) * self.matches),
            gaps_first=share < 1,
        )

    def for_second_look(self, weak: bool) -> Budget:
        """For the aligned canvases of a pair whose first poll was `weak`, or not."""
        look = self.look
        if weak:
            return replace(self.for_area(look.area**0.5), first_poll=self.full_poll, closeup=False)
        return replace(self, first_poll=look.poll, windows=look.windows, fine_windows=look.fine_windows, closeup=False)

    def for_rest_of_view(self, share: float) -> Budget:
        """For a search past a part of the robot, at the largest of the `sizes` and with this `share` of the matches."""
        budget = replace(self, size=self.sizes[-1], matches=self.matches and max(1, round(share * self.matches)))
        if (look := self.past_part) is None:
            return budget
        budget = replace(budget, windows=look.windows, fine_windows=look.fine_windows, enough_votes=0, look=look)
        # What counts as chance goes with the size of the polls.
        polling = ("first_poll", "full_poll", "least_consensus", "enough_consensus")
        return replace(budget, **{name: getattr(PRESETS["accurate"], name) for name in polling})

    def within(self, model: ModelConfig) -> Budget:
        """Without what a network's switches rule out."""
        if not model.passes:  # Every patch that level 1 places gets a window, and every cell its 16 matches.
            plain = replace(self, windows=(1 << 20,), closeup=False, fine_windows=None, matches=None, easy_share=1)
            return replace(plain, sure=0, enough_votes=0, second_look=False)
        return self if model.levels == 3 else replace(self, enough_votes=0, second_look=False)


_GLANCE, _FIRST, _FULL = Poll((0, 2), 360, 448), Poll((0, 2), 500, 768), Poll((0, 1, 2, 3, 4), 1000, 2048)
_FAST = Budget(448, _GLANCE, _GLANCE, (10, 10), False, 224, 1000, 0.2, 8, 0, 0.1)
_ACCURATE = Budget(640, _FIRST, _FULL, (48, 56, 56), True, 1150, 3000, 0.2, 8, 4, 0.2)
_DENSE = Budget(640, _FIRST, _FULL, (100, 100, 100, 100), True, None, None, 0.1, 8, 4, 0.05)
PRESETS = {
    "fast": replace(
        _FAST,
        tracked_windows=176,
        enough_votes=60,
        second_look=True,
        least_consensus=4,
        enough_consensus=60,
        look=Look(1.0, Poll((0,), 500, 448), (8, 8), 224, 8.0, 640 / 448),
        past_part=Look(1.4, Poll((0, 1), 600, 768), (32, 32), 576),
    ),
    "accurate": replace(
        _ACCURATE,
        tracked_windows=640,
        easy_share=0.25,
        sure=0.4,
        second_look=True,
        spread=0.3,
        least_consensus=10,
        enough_consensus=110,
    ),
    "dense": replace(_DENSE, sure=0.45),
}


def budget_of(preset: str, size: int | None = None) -> Budget:
    """A preset's budget, at its own working size or at `size`."""
    if size is not None and not (isinstance(size, int) and MIN_SIZE <= size <= MAX_SIZE):
        raise InputError(f"size must be a whole number from {MIN_SIZE} to {MAX_SIZE}, not {size!r}")
    if preset not in PRESETS:
        raise InputError(f"unknown preset {preset!r}: choose from {', '.join(PRESETS)}")
    budget = PRESETS[preset]
    return budget if size is None else replace(budget.for_area((size / budget.size) ** 2), size=size)
