"""Which candidates are matched, and which of them count."""

from types import SimpleNamespace

import pytest

from pats_ros.geometry import Gates
from pats_ros.places.ranking import Candidate, finish
from pats_ros.places.verification import verify_best

CASES = {  # Each candidate's score, support and verdict; how many are matched; the loops.
    "a new place": ([(20, 60, False), (19, 900, True)], 1, []),
    "nothing looks alike": ([(5, 900, True)], 0, []),
    "an ample pass": ([(40, 600, True), (39, 900, True)], 1, [0]),
    "a near miss": ([(20, 150, False), (8, 200, True)], 2, [1]),
    "three failures": ([(20, 150, False)] * 3 + [(20, 900, True)], 3, []),
    "a look-alike ranks first": ([(40, 210, True), (30, 90, False), (21, 500, True), (20, 900, True)], 3, [2]),
    "a narrow pass with no rival": ([(40, 210, True), (15, 900, True)], 1, [0]),
    "a narrow pass has three rivals at most": ([(40, 210, True)] + [(30, 90, False)] * 5, 4, [0]),
    "the true place has no clear pose": ([(200, 500, False), (20, 230, True)], 2, []),
    "but its neighbour has": ([(200, 900, False), (90, 400, True)], 2, [1]),
}


@pytest.mark.parametrize(("rows", "matched", "found"), CASES.values(), ids=CASES)
def test_the_matcher_is_spent_where_it_can_change_the_answer(rows, matched, found):
    tried = []

    def verify(candidate):
        tried.append(candidate)
        score, support, accepted = rows[candidate.id]
        evidence = SimpleNamespace(support=support, inliers=9, matches=10, spread=0.5, confidence=0.5)
        return SimpleNamespace(id=candidate.id, score=score, pose=SimpleNamespace(accepted=accepted, evidence=evidence))

    loops = finish(verify_best([Candidate(id, row[0]) for id, row in enumerate(rows)], verify, Gates(), 1))
    assert (len(tried), [each.id for each in loops]) == (matched, found)
