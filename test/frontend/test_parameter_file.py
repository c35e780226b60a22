import numpy as np
import pytest

from pats_ros import InputError
from pats_ros.frontend.parameter_file import read_settings, unused_file_warning
from pats_ros.frontend.settings import PARAMETERS, Settings

DRIVER = "/camera/driver: {ros__parameters: {frame_rate: 30.0, rectified: true, mode: depth}}"


def section(name, body):
    return f"{name}: {{ros__parameters: {{{body}}}}}"


@pytest.fixture
def write(tmp_path):
    def write_file(*lines):
        (tmp_path / "robot.yaml").write_text("\n".join(lines) + "\n")
        return tmp_path / "robot.yaml"

    return write_file


@pytest.mark.parametrize("own", ["/pats/matcher", "/**", "/**/matcher"])
@pytest.mark.parametrize("other", [DRIVER, section("/scan_matcher", "rectified: true, device: cpu")])
def test_another_nodes_section_is_never_taken(write, own, other, recwarn):
    assert read_settings(write(section(own, "threads: 1"), other)) == Settings()
    assert not recwarn


@pytest.mark.parametrize(
    "name", ["/robot1/pats/matcher", "matcher", "/*/pats/matcher", "/robot1/**", "/robot1/pats/*", "/robot1/loops"]
)
def test_a_matcher_of_another_name_is_found_and_named(write, name):
    path = write(section("/**", "preset: fast"), DRIVER, section(name, "min_support: 60"))
    with pytest.warns(UserWarning, match="read as by a node named /"):
        assert read_settings(path) == Settings(preset="fast", min_support=60)


def test_several_matchers_need_a_name(write):
    path = write(*(section(f"/robot{n}/pats/matcher", f"min_support: {n}0") for n in (1, 2)))
    with pytest.raises(InputError, match="--node"):
        read_settings(path)
    assert read_settings(path, "/robot2/pats/matcher").min_support == 20
    with pytest.raises(InputError, match="no parameters for /pats/matcher"):
        read_settings(path, "/pats/matcher")


def test_merged_sections_count_and_own_keys_win(write):
    path = write("base: &base {preset: fast, min_support: 9}", section("/**", "min_support: 60, <<: *base"))
    assert read_settings(path) == Settings(preset="fast", min_support=60)


@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        ([section("matcher", "preset: fast")], "sets nothing for /pats/matcher, only for /matcher"),
        ([section("/**", "use_sim_time: true"), DRIVER], "only for /camera/driver"),
        ([section("/**", "threads: 1"), section("matcher", "preset: fast")], "lacks the namespace"),
        ([section("/**", "threads: 1"), DRIVER], None),
        ([section("/**", "use_sim_time: true")], None),
    ],
)
def test_the_node_learns_that_a_file_passes_it_by(write, lines, warning):
    found = unused_file_warning(write(*lines), "/pats/matcher")
    assert found is None if warning is None else warning in found


HEADINGS = [
    *(["/**"], ["/*"], ["/*/*"], ["/**/matcher"], ["/*/matcher"], ["/pats/*"], ["/pats/**"], ["/**/pats/*"], ["**"]),
    *(["matcher"], ["/pats/matcher"], ["pats/matcher"], ["pats", "matcher"], ["/pats", "matcher"], ["/**", "matcher"]),
    *(["/r1/pats/matcher"], ["r1", "pats/matcher"], ["/r1/**"], ["/pats"], ["/pats/matcher2"]),
]
# One type for each name: where a heading sets a name twice, rcl keeps both and prefers a whole number to a fraction.
VALUES = {
    "min_support": ["60", "0x20", "017", "+9"],
    "sync_slop": ["1e-2", ".5", "1.", "0.25\t# tab"],
    "rectified": ["y", "Off", "TRUE", "no"],
    "weights": ["'12'", "!!str 12", "a b.safetensors", '"on"'],
    "preset": ["fast", "dense"],
    "mode": ["{of_the_camera: 3}"],
}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_settings_are_those_that_ros_itself_gives_the_node(write):
    rclpy = pytest.importorskip("rclpy")
    from rclpy.impl.implementation_singleton import rclpy_implementation
    from rclpy.parameter import Parameter

    rng, context = np.random.default_rng(0), rclpy.Context()
    context.init(args=[], initialize_logging=False)
    with context.handle:
        keeper = rclpy_implementation.Node("keeper", "/", context.handle, None, False, False)  # Keeps DDS started.
        for trial in range(150):
            lines = [section("/**", "threads: 1")]
            for index in rng.integers(len(HEADINGS), size=6):
                keys = [*(f'"{key}"' for key in HEADINGS[index]), "ros__parameters"]
                lines += ["---"] * (rng.random() < 0.2) + [f"{'  ' * depth}{key}:" for depth, key in enumerate(keys)]
                names = rng.choice(list(VALUES), 2, replace=False)
                lines += [f"{'  ' * len(keys)}{name}: {rng.choice(VALUES[name])}" for name in names]
            path, namespace = write(*lines), ("/pats", "/r1/pats", "")[trial % 3]
            arguments = ["--ros-args", "--params-file", str(path)]
            node = rclpy_implementation.Node("matcher", namespace or "/", context.handle, arguments, False, False)
            given = {name: each.value for name, each in node.get_parameters(Parameter).items() if name in PARAMETERS}
            node.destroy_when_not_in_use()
            assert read_settings(path, f"{namespace}/matcher") == Settings(**given), path.read_text()
        keeper.destroy_when_not_in_use()
    context.shutdown()
