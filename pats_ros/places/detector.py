"""The public loop detector: keyframes in, verified loops out."""

from __future__ import annotations

import os
import time
from collections.abc import Collection, Hashable, Iterator
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pats_ros.errors import InputError
from pats_ros.geometry import Camera, Gates, PoseKind, estimate_pose
from pats_ros.geometry.cameras.depth import DepthImage, DepthSource
from pats_ros.geometry.two_view.estimation import Depth
from pats_ros.matching.images import to_working
from pats_ros.matching.matcher import Encoded, Matcher
from pats_ros.matching.matches import WorkingImage
from pats_ros.matching.prior import ViewPrior
from pats_ros.places import ranking
from pats_ros.places.agreement import agreement
from pats_ros.places.archive import refusing
from pats_ros.places.cells import CellReader, Singles
from pats_ros.places.fitting import vocabulary_for
from pats_ros.places.fixtures import Fixtures
from pats_ros.places.keyframe import Place
from pats_ros.places.map_file import FORMAT, MapContents, id_to_json, read_map, write_map
from pats_ros.places.ranking import Candidate, Looks, Steps
from pats_ros.places.store import PlaceStore
from pats_ros.places.verification import Loop, Sighting, second_chance, verify_best, wants_more_matches
from pats_ros.places.vocabulary import Vocabulary

Image = NDArray[np.generic] | Encoded
Mask = NDArray[np.generic] | None
FilePath = str | os.PathLike[str]


class LoopDetector:
    """Remembers keyframes, and finds those that a new view shows again. Use it from one thread at a time.

    An image is grey or RGB, or what the matcher's `encode` made of one. Masks and depths are as for `Matcher.match`
    and `estimate_pose`.

    Args:
        matcher: its encoder describes places, and it verifies loops. None is `Matcher("accurate")`.
        gates: what a loop's pose must pass.
        memory_mb: MiB for all keyframes. Beyond that, those that add least are dropped.
        any_roll: whether to look for turned views too. A camera that stays upright saves seven encodings without.
        vocabulary: a file that `python -m pats_ros.places.fitting` wrote for the matcher's weights. It is optional.
        auto_mask: whether to hide, in a query and its candidates, what stays in place from keyframe to keyframe.
    """

    def __init__(
        self,
        matcher: Matcher | None = None,
        *,
        gates: Gates | None = None,
        memory_mb: float = 2048,
        any_roll: bool = True,
        vocabulary: FilePath | None = None,
        auto_mask: bool = True,
    ) -> None:
        if not (isinstance(memory_mb, int | float | np.number) and 0 < memory_mb < 2**40):
            raise InputError(f"memory_mb must be a positive number, not {memory_mb!r}")
        if matcher is not None and not isinstance(matcher, Matcher):
            raise InputError(f"a LoopDetector needs the encoder of a Matcher, not {type(matcher).__name__}")
        self.matcher: Matcher = matcher or Matcher()
        self.gates, self.any_roll = gates or Gates(), any_roll
        self.memory_mb = memory_mb
        self.notes: dict[str, Any] = {}
        """The owner's own, as JSON can hold them. They are saved with the map."""
        self._size = max(self.matcher.budget.size, self.matcher.with_preset("accurate").budget.size)
        self._reader = CellReader(self.matcher)
        self._store = PlaceStore(int(memory_mb * 2**20))
        self._fixtures = Fixtures() if auto_mask else None
        self._vocabulary = _given(_path(vocabulary), self._reader) if vocabulary else vocabulary_for(self._reader)

    def __len__(self) -> int:
        return len(self._store.places)

    def __bool__(self) -> bool:
        return True

    def __contains__(self, id: Hashable) -> bool:
        return id in self._store.places

    def __iter__(self) -> Iterator[Hashable]:
        """The ids, oldest first."""
        return iter(self._store.places)

    @property
    def nbytes(self) -> int:
        """Memory held by the keyframes."""
        return self._store.nbytes

    def add(self, id: Hashable, image: Image, camera: Camera, depth: Depth = None, mask: Mask = None) -> list[Hashable]:
        """Remember a keyframe, in place of any with that id. Returns the ids that were dropped to make room.

        An id is a number, text, a path or a tuple of those.
        """
        id_to_json(id)
        view = self.sighting(image, camera, depth, mask)
        upright = view.looks.upright
        if self._fixtures:
            self._fixtures.observe(view.looks.picture)
        place = Place.packed(view.looks.picture, camera, view.depth, upright.codes, self.gates)
        return self._store.add(id, place, upright.vector)

    def remove(self, id: Hashable) -> None:
        """Forget a keyframe."""
        self._place(id)
        self._store.remove(id)

    def candidates(self, image: Image, count: int = 5, mask: Mask = None) -> list[Candidate]:
        """The keyframes that look most like the image, best first. Nothing is matched, so all may be wrong."""
        looks = self._looks(image, mask, query=True)
        return ranking.glance(self._store, looks, _checked_count(count), self.any_roll)

    def query(
        self,
        image: Image,
        camera: Camera,
        depth: Depth = None,
        mask: Mask = None,
        *,
        count: int = 1,
        exclude: Collection[Hashable] = (),
    ) -> list[Loop]:
        """Up to `count` verified loops, best first, with keyframes that are not in `exclude`. A new place has none.

        Geometry alone judges them, so a place that is a copy of another passes.
        """
        count, view = _checked_count(count), self.sighting(image, camera, depth, mask, query=True)
        found = ranking.finish(self.search(view, exclude))
        return ranking.finish(verify_best(found, lambda each: self.verify(each, view), self.gates, count))

    def save(self, path: FilePath) -> None:
        """Write the map atomically. An existing file is replaced only if it is a map that this release can read."""
        write_map(_path(path), self.contents())

    @classmethod
    def load(cls, path: FilePath, matcher: Matcher | None = None, **options: Any) -> LoopDetector:
        """A detector with these arguments and a saved map. If other weights made it, each keyframe is encoded again."""
        contents = read_map(_path(path))
        detector = cls(matcher, **options)
        detector.notes = contents.notes
        described = not options.get("vocabulary") and contents.vocabulary.suits(detector._reader.fingerprint())
        if described:
            detector._vocabulary = contents.vocabulary
        for id, place, vector in contents.keyframes:
            if not (described and vector.any()):
                with refusing(_path(path), FORMAT):
                    upright = Looks(place.picture(), detector._reader, detector._vocabulary).upright
                place, vector = replace(place, codes=upright.codes), upright.vector
            detector._store.add(id, place, vector)
        if detector._fixtures:
            with refusing(_path(path), FORMAT):
                detector._fixtures.recall([place for _, place, _ in contents.keyframes])
        return detector

    # The parts of `query`, for a caller that has other work to do between them.

    @property
    def vocabulary(self) -> Vocabulary:
        """That which describes the keyframes."""
        return self._vocabulary

    @property
    def picture_size(self) -> int:
        """The working size at which keyframes are kept."""
        return self._size

    def restart(self, vocabulary: Vocabulary | None = None) -> bool:
        """Forget every keyframe. Use a map's vocabulary from now on if it suits the encoder, and say if it does."""
        self._store = PlaceStore(self._store.max_bytes)
        if vocabulary is None or not vocabulary.suits(self._reader.fingerprint()):
            return False
        self._vocabulary = vocabulary
        return True

    def contents(self) -> MapContents:
        """All that `save` writes."""
        keyframes = [(id, place, self._store.index[id]) for id, place in self._store.places.items()]
        return MapContents(self._vocabulary, keyframes, self.notes)

    def hold(self, id: Hashable, place: Place, vector: Singles) -> list[Hashable]:
        """As `add`, for a keyframe that is described already."""
        return self._store.add(id, place, vector)

    def describe(self, place: Place) -> Sighting:
        """A packed keyframe as a view to search for."""
        return Sighting(Looks(place.picture(), self._reader, self._vocabulary), place.camera, place.sampled_depth())

    def sighting(
        self, image: Image, camera: Camera, depth: Depth = None, mask: Mask = None, *, query: bool = False
    ) -> Sighting:
        """A view, checked and described. In a `query`, what the keyframes show to be fixed to the camera is hidden."""
        if not isinstance(camera, Camera):
            raise InputError(f"a camera must be a Camera(K, width, height), not {type(camera).__name__}")
        looks = self._looks(image, mask, query)
        if looks.picture.size != camera.size:
            (width, height), calibrated = looks.picture.size, f"{camera.width}x{camera.height}"
            raise InputError(f"the image is {width}x{height}, but its calibration is for {calibrated}")
        source = depth if depth is None or isinstance(depth, DepthSource) else DepthImage(depth, camera.size)
        return Sighting(looks, camera, source)

    def recall(self, id: Hashable) -> Sighting:
        """A keyframe as a view to search for."""
        return self.describe(self._place(id))

    def camera_of(self, id: Hashable) -> Camera:
        """A keyframe's camera."""
        return self._place(id).camera

    def likeness(self, id: Hashable, view: Sighting) -> float:
        """The score that `search` would give this keyframe, upright."""
        return agreement(self._place(id).codes, view.looks.upright.grid)

    def search(self, view: Sighting, exclude: Collection[Hashable] = ()) -> Steps[list[Candidate]]:
        """The keyframes that may be worth verifying, best first. Keyframes may come and go between its steps."""
        return ranking.search(self._store, view.looks, exclude, self.any_roll)

    def verify(
        self, candidate: Candidate, view: Sighting, *, hurry: bool = False, prior: ViewPrior | None = None
    ) -> Loop | None:
        """Match one keyframe. The pose may be a refusal. None if the keyframe has been dropped meanwhile.

        In a `hurry`, a keyframe that is clearly alike is tried with the `fast` preset first. A `prior` from the
        keyframe to the view spares the matcher its search for the roll and the zoom.
        """
        if (place := self._store.places.get(candidate.id)) is None:
            return None
        if hurry and candidate.score >= ranking.CLEAR and self.matcher.preset != "fast":
            fast = self.matcher.with_preset("fast")
            loop = self._matched(fast, candidate, place, view, _encode(fast, view.looks.picture), prior)
            if loop.pose.kind == PoseKind.METRIC:
                return loop
        view.features = view.features or _encode(self.matcher, view.looks.picture)
        loop = self._matched(self.matcher, candidate, place, view, view.features, prior)
        if self.matcher.preset == "accurate" and wants_more_matches(loop.pose, candidate.score, self.gates):
            dense = self.matcher.with_preset("dense")
            again = self._matched(dense, candidate, place, view, _encode(dense, view.looks.picture), prior)
            return again if again.pose.accepted else loop
        return loop

    def _matched(
        self,
        matcher: Matcher,
        candidate: Candidate,
        place: Place,
        view: Sighting,
        features: Encoded,
        prior: ViewPrior | None,
    ) -> Loop:
        start = time.perf_counter()
        matches = matcher.match(_encode(matcher, self._without_fixtures(place.picture())), features, prior=prior)
        matched = time.perf_counter()
        depths: dict[str, Any] = {"depth0": place.sampled_depth(), "depth1": view.depth}
        pose = estimate_pose(matches, place.camera, view.camera, gates=self.gates, **depths)
        if lenient := second_chance(pose, self.gates):
            pose = estimate_pose(matches, place.camera, view.camera, gates=lenient, **depths)
        if place.depth_fault and pose.kind != PoseKind.METRIC and not pose.reason:
            pose = replace(pose, reason=f"not metric: view 0's {place.depth_fault}")
        seconds = matched - start, time.perf_counter() - matched
        return Loop(candidate.id, pose, matches, candidate.score, (place.camera, view.camera), *seconds)

    def _place(self, id: Hashable) -> Place:
        if id not in self:
            raise InputError(f"unknown keyframe {id!r}")
        return self._store.places[id]

    def _looks(self, image: Image, mask: Mask, query: bool) -> Looks:
        if isinstance(image, Encoded) and mask is not None:
            raise InputError("the mask came with an image that is already encoded: give it to `encode` instead")
        picture = image.image if isinstance(image, Encoded) else to_working(image, self._size, mask)
        if query and (hidden := self._without_fixtures(picture)) is not picture:
            return Looks(hidden, self._reader, self._vocabulary)
        return Looks(picture, self._reader, self._vocabulary, image if isinstance(image, Encoded) else None)

    def _without_fixtures(self, picture: WorkingImage) -> WorkingImage:
        return (self._fixtures and self._fixtures.hidden_in(picture)) or picture


def _given(path: Path, reader: CellReader) -> Vocabulary:
    if (vocabulary := Vocabulary.load(path).carried_over(reader.fingerprint())) is None:
        raise InputError(f"{path} was fitted to another encoder's weights: fit it again, or leave it out")
    return vocabulary


def _encode(matcher: Matcher, picture: WorkingImage) -> Encoded:
    """Features whose matches are in the pixels of the image as it was first given."""
    features = matcher.encode(picture.grey, picture.usable)
    return replace(features, image=replace(features.image, size=picture.size))


def _checked_count(count: int) -> int:
    if not isinstance(count, Integral) or count < 0:
        raise InputError(f"count must be a whole number of 0 or more, not {count!r}")
    return int(count)


def _path(path: FilePath) -> Path:
    return Path(path).expanduser()
