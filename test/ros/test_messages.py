"""The messages against the types that fill them, and against their released layout."""

import hashlib
from pathlib import Path

from pats_ros.frontend.outgoing import Source, matches_fields, pose_fields
from pats_ros.frontend.result import Result
from pats_ros.geometry import PoseKind
from pats_ros.msg import Matches, RelativePose
from pats_ros.status import Status

ROOT = Path(__file__).parents[2]


def test_the_constants_are_those_of_the_library():
    expected = {kind.name: kind for kind in PoseKind}
    expected |= {f"STATUS_{status.name}": status for status in Status}
    expected |= {f"SOURCE_{source.name}": source for source in Source}
    names = [name for name in dir(RelativePose) if name.isupper() and name != "SLOT_TYPES" and name[0] != "_"]
    assert {name: getattr(RelativePose, name) for name in names} == expected


def test_every_field_is_filled():
    result = Result.failure(Status.BAD_INPUT, "broken")
    assert list(matches_fields(result)) == list(Matches.get_fields_and_field_types())
    assert list(pose_fields(result)) == list(RelativePose.get_fields_and_field_types())


def test_released_fields_never_change():
    """A changed field breaks subscribers and bags: add a constant, an `extra_names` entry or a new message instead."""
    digests = {}
    for path in [*ROOT.glob("msg/*"), *ROOT.glob("srv/*")]:
        fields = [line for line in path.read_text().splitlines() if line and line[0] != "#" and "=" not in line]
        digests[path.name] = hashlib.sha256("\n".join(fields).encode()).hexdigest()[:8]
    assert digests == {
        "Keyframe.msg": "119b3b42",
        "MatchRequest.msg": "c83c779a",
        "Matches.msg": "5c0b647b",
        "RelativePose.msg": "429f73c7",
        "View.msg": "d6e17e87",
        "MatchPair.srv": "7ac77338",
    }
