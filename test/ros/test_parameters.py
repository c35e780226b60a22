import re
from pathlib import Path

import pytest
import yaml
from rcl_interfaces.srv import DescribeParameters

from pats_ros.ros.parameters import ALL_PARAMETERS
from support.live import assert_true_pose

ROOT = Path(__file__).parents[2]


def test_every_parameter_has_a_description(rig):
    request = DescribeParameters.Request(names=list(ALL_PARAMETERS))
    descriptors = rig.call("matcher/describe_parameters", DescribeParameters, request).descriptors
    assert [each.name for each in descriptors if len(each.description) > 10] == list(ALL_PARAMETERS)


def test_a_threshold_and_the_preset_change_while_running(rig):
    fast = rig.answer(**rig.pair())[1]
    assert rig.set("min_spread", 1).successful  # A whole number will do.
    assert rig.answer(**rig.pair())[1].status == fast.STATUS_LOW_SPREAD
    rig.restore()
    assert rig.set("preset", "accurate").successful
    accurate = rig.answer(**rig.pair())[1]
    assert_true_pose(accurate)
    assert accurate.matches > fast.matches


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("preset", "acurate", "fast, accurate, dense"),
        ("min_inlier_ratio", 1.5, "from 0 to 1"),
        ("inlier_threshold", float("nan"), "a number"),
        ("request_queue_size", "many", "a whole number"),
        ("mode", "sequence", "read-only"),
    ],
)
def test_a_bad_value_is_refused_with_the_reason(rig, name, value, words):
    result = rig.set(name, value)
    assert not result.successful and words in result.reason


def test_the_shipped_file_shows_every_parameter_at_its_default():
    text = re.sub(r"(?m)^    # (\w+: \S+)$", r"    \1", (ROOT / "config" / "matcher.yaml").read_text())
    assert yaml.safe_load(text)["/**"]["ros__parameters"] == {n: each.default for n, each in ALL_PARAMETERS.items()}


def test_the_manual_lists_every_parameter():
    manual = (ROOT / "docs" / "node.md").read_text()
    assert [name for name in ALL_PARAMETERS if f"`{name}`" not in manual] == []
