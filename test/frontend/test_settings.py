import pytest

from pats_ros import InputError
from pats_ros.frontend.parameter_file import read_settings
from pats_ros.frontend.settings import PARAMETERS, Settings
from pats_ros.geometry import Gates

BODY = "ros__parameters: {preset: fast, sync_slop: 1e-2, min_spread: 1, rectified: yes, queue: 3, config_version: 1}"
EXPECTED = Settings(preset="fast", sync_slop=0.01, min_spread=1.0, rectified=True)


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, encoding="utf-8"):
        (tmp_path / "matcher.yaml").write_bytes(text.encode(encoding))
        return read_settings(tmp_path / "matcher.yaml")

    return write_and_read


def test_every_setting_is_described_and_the_gates_are_the_librarys():
    assert all(parameter.description.endswith(".") for parameter in PARAMETERS.values())
    assert Settings().gates == Gates()


def test_numbers_take_their_parameters_type():
    settings = Settings(inlier_threshold=1, min_support=50.0)
    assert (repr(settings.inlier_threshold), repr(settings.min_support)) == ("1.0", "50")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"preset": "acurate"}, "fast, accurate, dense"),
        ({"min_support": 1.5}, "whole number"),
        ({"min_support": True}, "whole number"),
        ({"min_spread": float("nan")}, "from 0 to 1"),
        ({"sync_slop": "0.1"}, "a number"),
        ({"rectified": 1}, "true or false"),
        ({"weights": None}, "text"),
        ({"size": 64}, "128"),
        ({"device": "gpu"}, "cuda:N"),
        ({"metric_source": "stereo"}, "needs mode sequence"),
        ({"presets": "fast"}, "unknown setting"),
    ],
)
def test_a_bad_value_is_refused_by_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        Settings().updated(**change)


@pytest.mark.parametrize(
    "text",
    [
        f"/pats/matcher:\n  {BODY}",
        f"pats:\n  matcher:\n    {BODY}",
        f"/**:\n  {BODY}",
        f"/**/matcher:\n  {BODY}\n/camera:\n  ros__parameters: {{mode: depth}}",
        f"/*/matcher:\n  {BODY}",
        f"/robot1/loops:\n  {BODY}\n/**:\n  ros__parameters: {{use_sim_time: true}}",
        f"/**:\n  ros__parameters: {{preset: dense}}\n/pats/matcher:\n  {BODY}",
    ],
)
@pytest.mark.filterwarnings("ignore:.*read as by a node named")
def test_every_way_of_naming_the_node_gives_its_settings(read, text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_reads_the_same(read, encoding):
    assert read(f"# 3\N{DEGREE SIGN}\r\n/**:\r\n  {BODY}\r\n", encoding) == EXPECTED


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("/**:\n  ros__parameters:\n    preset: quick", "line 3: preset must be one of"),
        ("/**:\n  ros__parameters:\n    preset: [fast]", "line 3: expected one value"),
        ("/**:\n  ros__parameters:\n    config_version: 2", "line 3: config_version is 2"),
        ("/**:\n\tros__parameters:", "line 2: not valid YAML"),
        ("/**:\n  ros__parameters: fast", "line 2: ros__parameters must hold"),
        ("preset: fast", "not a ROS 2 parameter file"),
        ("", "not a ROS 2 parameter file"),
        (f"/a:\n  {BODY}\n/b:\n  {BODY}", "only for /a, /b"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_value_in_a_legacy_code_page_is_refused(read):
    with pytest.raises(InputError, match="line 2: this is not UTF-8"):
        read("/**:\n  ros__parameters: {weights: caf\xe9.safetensors}", "cp1252")


def test_a_misspelt_name_is_pointed_out(read):
    with pytest.warns(UserWarning, match="did you mean min_support"):
        assert read("/**:\n  ros__parameters: {min_suport: 5}") == Settings()
