"""The messages against the types that fill them."""

from pats_ros.frontend.outgoing import Source, matches_fields, pose_fields
from pats_ros.frontend.result import Result
from pats_ros.geometry import PoseKind
from pats_ros.msg import Matches, RelativePose
from pats_ros.status import Status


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
