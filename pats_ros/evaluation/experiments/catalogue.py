"""The experiments that score one pair at a time, and the loop that runs any of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pats_ros.evaluation.experiments import flow, homography, pose
from pats_ros.evaluation.experiments.pose import Change, PoseProtocol
from pats_ros.evaluation.experiments.scoring import Score, mean_of
from pats_ros.evaluation.matchers import PairMatcher
from pats_ros.evaluation.tables import Column
from pats_ros.files import pair_lists
from pats_ros.files.pair_lists import FlowPair, HomographyPair, ImagePair, PosePair
from pats_ros.progress import progress

MEAN = "mean"
Scores = Iterator[tuple[str, Score]]


@dataclass(frozen=True)
class Experiment:
    read: Callable[[Path, Path | None], Sequence[ImagePair]]
    score: Callable[[PairMatcher, Any], Scores]
    """A pair's score under each condition that it counts towards."""
    summarize: Callable[[Sequence[Score]], Score]
    columns: Sequence[Column]
    condition: str | None = None
    """The title of the conditions' column, where there is more than one."""


def pose_sweep(protocol: PoseProtocol, changes: Mapping[str, Change], condition: str | None = None) -> Experiment:
    """Relative pose, once for each named change to the second image."""

    def score(matcher: PairMatcher, pair: PosePair) -> Scores:
        for label, change in changes.items():
            yield label, pose.score_pair(matcher, pair, protocol, change)

    return Experiment(pair_lists.read_pose_pairs, score, pose.summarize, pose.COLUMNS, condition)


def true_zoom(protocol: PoseProtocol) -> Experiment:
    """Relative pose, with the pairs grouped by the ratio of their focal lengths."""

    def score(matcher: PairMatcher, pair: PosePair) -> Scores:
        yield f"{pose.zoom_of(pair)}x", pose.score_pair(matcher, pair, protocol, Change())

    return Experiment(pair_lists.read_pose_pairs, score, pose.summarize, pose.COLUMNS, "Zoom")


def homographies(threshold: float, max_matches: int, resize: int | None) -> Experiment:
    def score(matcher: PairMatcher, pair: HomographyPair) -> Scores:
        result = homography.score_pair(matcher, pair, threshold=threshold, max_matches=max_matches, resize=resize)
        yield "any", result
        if abs(result["roll"]) <= homography.UPRIGHT_WITHIN:
            yield f"up to {homography.UPRIGHT_WITHIN:g} deg", result

    return Experiment(pair_lists.read_homography_pairs, score, homography.summarize, homography.COLUMNS, "Roll")


def optical_flow() -> Experiment:
    def score(matcher: PairMatcher, pair: FlowPair) -> Scores:
        yield "", flow.score_pair(matcher, pair)

    return Experiment(pair_lists.read_flow_pairs, score, flow.summarize, flow.COLUMNS)


def run_experiment(
    experiment: Experiment, name: str, matcher: PairMatcher, sets: Mapping[str, Sequence[ImagePair]]
) -> tuple[list[Score], list[Score]]:
    """A summary for each set and condition, then their means over the sets; and the score of every pair."""
    groups: dict[tuple[str, str], list[Score]] = defaultdict(list)
    for set_name, pairs in sets.items():
        for pair in progress(pairs, f"{name} on {set_name}"):
            for condition, score in experiment.score(matcher, pair):
                groups[set_name, condition].append({"image0": pair.name0, "image1": pair.name1, **score})
    rows, details = [], []
    by_condition = defaultdict(list)
    for (set_name, condition), scores in groups.items():
        labels = {"matcher": name, "set": set_name, "condition": condition}
        by_condition[condition].append(experiment.summarize(scores))
        rows.append(labels | by_condition[condition][-1])
        details += [labels | score for score in scores]
    for condition, summaries in by_condition.items():
        if len(summaries) > 1:
            means = {key: mean_of(summaries, key) for key in summaries[0]}
            total = sum(summary["pairs"] for summary in summaries)
            rows.append({"matcher": name, "set": MEAN, "condition": condition, **means, "pairs": total})
    return rows, details
