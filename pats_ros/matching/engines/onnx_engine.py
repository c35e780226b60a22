"""The matcher on ONNX Runtime's CPU provider, with plain torch for whatever its graph cannot do."""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np

from pats_ros.errors import PatsError
from pats_ros.matching.additions.voting import settles_the_turn
from pats_ros.matching.encoded import Encoded
from pats_ros.matching.engines.onnx_export import INPUTS
from pats_ros.matching.engines.onnx_sessions import Order, Sessions
from pats_ros.matching.matcher import Image, Matcher
from pats_ros.matching.matches import Matches
from pats_ros.matching.prior import ViewPrior
from pats_ros.matching.search.alignment import UPRIGHT
from pats_ros.matching.search.effort import Effort


class OnnxMatcher(Matcher):
    """A `Matcher` whose upright, unmasked pairs go through a graph for their two sizes.

    A graph is made in the background and kept on disk. Until it is ready, torch matches.
    """

    def __init__(
        self,
        preset: str = "fast",
        weights: str | os.PathLike[str] | None = None,
        *,
        size: int | None = None,
        threads: int | None = None,
    ) -> None:
        try:
            import onnx  # noqa: F401
            import onnxruntime  # noqa: F401
        except ImportError as error:
            raise PatsError("the onnx engine needs more packages: pip install onnx onnxruntime") from error
        super().__init__(preset, weights, "cpu", precision="fp32", size=size, threads=threads)
        self.sessions = Sessions(threads)

    def encode(self, image: Image, mask: Image | None = None) -> Encoded:
        """What `match` takes in place of a grey or RGB image. The graph holds the encoder, so it does not run here."""
        return self.prepare(image, mask)

    def _search(self, first: Encoded, second: Encoded, effort: Effort, prior: ViewPrior | None = None) -> Matches:
        both = first.image, second.image
        # A graph cannot be stopped, so it takes no pair with a time limit.
        if not effort.is_limited and all(each.usable is None and np.ptp(each.grey) for each in both):
            session = self.sessions.get(Order(str(self.weights), self.preset, self._size, first.size, second.size))
            if session is not None:
                inputs = {name: each.grey.astype(np.float32) for name, each in zip(INPUTS, both, strict=True)}
                *columns, (reach, distinct) = session.run(None, inputs)
                if settles_the_turn(reach / 2, distinct):  # A graph's poll is the full one, where chance gets further.
                    effort.done("graph")
                    matches = Matches.ranked(np.column_stack(columns), self.budget.min_confidence, both)
                    effort.note(
                        "match", UPRIGHT, len(matches), (sum(self.budget.windows), self.budget.fine_windows or 0)
                    )
                    return replace(matches, search=effort.record(len(matches) > 0))
        return super()._search(first, second, effort, prior)
