"""The figures of summary.json, and the verdict that they add up to."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np

from pats_ros.evaluation import metrics
from pats_ros.geometry import PoseKind
from pats_ros.replay.scoring import Columns, Errors, code_name
from pats_ros.status import Status

# A run is good if it meets both of the first pair of limits, and poor if it misses either of the second.
_GOOD_ACCEPTED, _GOOD_WRONG = 0.8, 0.03
_POOR_ACCEPTED, _POOR_WRONG = 0.5, 0.1


class Tally:
    """Collects what the summary needs of each pair."""

    def __init__(self) -> None:
        self.columns = Columns()
        self._statuses: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def add(self, time: int, message: Any, errors: Errors) -> None:
        figures = {name: getattr(message, name) for name in ("kind", "matches", "inliers")}
        times = {f"{name}_ms": 1000 * getattr(message, f"{name}_seconds") for name in ("latency", "match", "pose")}
        self.columns.add(time=time / 1e9, **figures, **times, **asdict(errors))
        if not message.kind:
            self._statuses[status := code_name(Status, message.status)] += 1
            self._examples.setdefault(status, message.reason)

    def counts(self) -> dict[str, Any]:
        kinds, pairs = self.columns["kind"], len(self.columns)
        accepted = int(np.count_nonzero(kinds))
        refusals = [{"status": s, "pairs": n, "example": self._examples[s]} for s, n in self._statuses.most_common()]
        return {
            "pairs": pairs,
            "accepted": accepted,
            "accept_rate": accepted / pairs if pairs else None,
            "kinds": {kind.name: int((kinds == kind).sum()) for kind in PoseKind},
            "refusals": refusals,
            "matches": self._spread("matches"),
            "inliers": self._spread("inliers"),
        }

    def errors(self) -> dict[str, Any] | None:
        """None if no pair has a truth."""
        with_truth = np.isfinite(self.columns["true_distance_m"])
        if not with_truth.any():
            return None
        worst = np.nan_to_num(self.columns["pose_error_deg"][with_truth], nan=np.inf)
        names = ("rotation_error_deg", "direction_error_deg", "translation_error_m")
        return {
            "pairs": int(with_truth.sum()),
            "accepted": len(self.columns.known("wrong")),
            "wrong": int(self.columns.known("wrong").sum()),
            "inside_gate": int(self.columns.known("inside_gate").sum()),
            **{name: self._spread(name) for name in names},
            "auc": {str(limit): metrics.error_auc(worst, limit) for limit in (5, 10, 20)},
        }

    def timing(self) -> dict[str, Any]:
        return {name: self._spread(name) for name in ("latency_ms", "match_ms", "pose_ms")}

    def _spread(self, name: str) -> dict[str, float] | None:
        if not len(values := self.columns.known(name)):
            return None
        return dict(zip(("median", "p95", "max"), np.percentile(values, (50, 95, 100)).tolist(), strict=True))


def verdict(summary: dict[str, Any], problem: str | None) -> dict[str, str]:
    """A level (good, mixed, poor, unverified or none), a headline and the figures behind it."""
    pairs, accepted, errors = summary["pairs"], summary["accepted"], summary["errors"]
    if not pairs:
        lone = "a sequence needs two frames, and the bag has one" if summary["frames"] else "the bag has no results"
        return _verdict("none", "No pair to match", f"{(problem or lone)[0].upper()}{(problem or lone)[1:]}.")
    text = f"{accepted} of {pairs} {'pair' if pairs == 1 else 'pairs'} gave a pose."
    if summary["refusals"]:
        commonest = summary["refusals"][0]
        if not accepted and commonest["status"] == Status.UNCALIBRATED.name:
            text += f" The median pair has {summary['matches']['median']:.0f} matches."
            return _verdict("none", "Matches only: the camera is uncalibrated", f"{text} Give --calibration for poses.")
        if summary["accept_rate"] < _GOOD_ACCEPTED:
            text += f" The commonest refusal: {commonest['example'] or commonest['status']}."

    scored = errors["accepted"] if errors else 0
    wrong = errors["wrong"] / scored if scored else 0.0
    if scored:
        text += f" The truth covers {scored} of them and contradicts {errors['wrong'] or 'none'}."
        text += f" The median rotation error is {errors['rotation_error_deg']['median']:.2f}°."
    elif accepted:
        text += " There is no truth to check the poses against."

    if wrong > _POOR_WRONG:
        return _verdict("poor", "Many poses disagree with the truth", text)
    if summary["accept_rate"] < _POOR_ACCEPTED:
        return _verdict("poor", "Most pairs give no pose", text)
    if wrong > _GOOD_WRONG:
        return _verdict("mixed", "Some poses disagree with the truth", text)
    if summary["accept_rate"] < _GOOD_ACCEPTED:
        return _verdict("mixed", "Many pairs give no pose", text)
    if not scored:
        return _verdict("unverified", "Poses found, accuracy unchecked", text)
    return _verdict("good", "The poses agree with the truth", text)


def _verdict(level: str, headline: str, text: str) -> dict[str, str]:
    return {"level": level, "headline": headline, "text": text}
