import numpy as np
import pytest

from pats_ros.errors import InputError
from pats_ros.replay.bag import open_bag
from pats_ros.replay.trajectory import pose_values, seconds_text
from pats_ros.replay.trajectory_files import read_trajectory
from pats_ros.replay.truth import Rig, Truth, TruthOptions
from support.bags import odometry, pose, pose_stamped, tf, transform, write_bag
from support.camera_messages import header, image

MOUNT = pose((0.3, -0.1, 0.5), (-69.28, 69.28, -69.28))  # An optical frame on a robot's base.
SAMPLES, FRAMES = np.arange(0, 2.01, 0.25), (0.3, 1.6)


def stamp(seconds):
    return 1_403_715_273_262_142_976 + round(seconds * 1e9)


def base(seconds):
    """At constant speeds, so that interpolation cuts only 3 mm off the arc of its camera. It turns past 180°."""
    return pose((2 * seconds, -seconds, 0.1), np.array([0.1, 0.2, 1]) * (100 + 60 * seconds))


def camera(seconds):
    return base(seconds) @ MOUNT


EXPECTED = np.linalg.inv(camera(FRAMES[0])) @ camera(FRAMES[1])
STATIC = [("/tf_static", tf(0, MOUNT, "base_link", "camera"))]


@pytest.fixture
def relative(tmp_path):
    def run(messages=(), format="mcap", rig=None, frames=FRAMES, **options):
        images = [("/image", image(np.zeros((2, 2), np.uint8), "mono8", stamp=stamp(t))) for t in frames]
        with open_bag([write_bag(tmp_path / "bag", [*images, *messages], format)]) as bag:
            truth = Truth(bag, TruthOptions(**options), rig or Rig("camera", "/image"))
            return truth.relative_pose(*(header(stamp(t), "camera") for t in frames), False), bag.warnings

    return run


def along(topic, build, samples=SAMPLES):
    return [(topic, build(stamp(t), t)) for t in samples]


CAMERA_POSES = along("/pose", lambda ns, t: pose_stamped(ns, camera(t)))
ODOMETRY = along("/odom", lambda ns, t: odometry(ns, base(t), "base_link"))
MOVING_TF = along("/tf", lambda ns, t: tf(ns, base(t), "/odom", "/base_link"))


@pytest.mark.parametrize(
    "messages, options",
    [
        (CAMERA_POSES, {}),
        (CAMERA_POSES[::-1], {}),
        (CAMERA_POSES + STATIC, {"body": "camera"}),
        (along("/pose", lambda ns, t: pose_stamped(ns, base(t))) + STATIC, {}),
        (ODOMETRY + STATIC, {}),
        (ODOMETRY, {"camera_in_body": MOUNT}),
        (along("/vicon/rig", lambda ns, t: transform(ns, base(t), "world", "base_link")) + CAMERA_POSES + STATIC, {}),
        (ODOMETRY + along("/other", lambda ns, _: pose_stamped(ns, pose())) + STATIC, {"source": "odom"}),
        (MOVING_TF + STATIC, {}),
        (MOVING_TF + STATIC, {"format": "ros1", "source": "/tf"}),
        ([*MOVING_TF, ("/tf", tf(5, MOUNT, "base_link", "camera"))], {}),
    ],
)
def test_truth_from_the_bag_is_interpolated_and_moved_into_the_cameras_frame(relative, messages, options):
    found, warnings = relative(messages, **options)
    np.testing.assert_allclose(found, EXPECTED, atol=4e-3)
    assert warnings == []


def test_a_camera_on_a_moving_joint_follows_tf(relative):
    joint = along("/tf", lambda ns, t: tf(ns, base(t), "base_link", "head"))
    standing = along("/odom", lambda ns, _: odometry(ns, pose((1, 2, 3)), "base_link"))
    found, _ = relative([*standing, *joint, ("/tf_static", tf(0, MOUNT, "head", "camera"))])
    np.testing.assert_allclose(found, EXPECTED, atol=4e-3)


@pytest.mark.parametrize(
    "messages, options",
    [
        ([], {}),
        (STATIC, {}),
        (CAMERA_POSES, {"source": "none"}),
        (CAMERA_POSES[:5], {}),
        (CAMERA_POSES[:1] + CAMERA_POSES[5:], {}),
        (CAMERA_POSES, {"frames": (0.3, 0.3)}),
    ],
)
def test_truth_is_never_invented(relative, messages, options):
    assert relative(messages, **options)[0] is None


def test_two_equal_candidates_are_listed_and_neither_is_used(relative):
    found, warnings = relative(CAMERA_POSES + ODOMETRY)
    assert found is None and "--truth: /odom, /pose" in warnings[0]


def test_an_unknown_mount_is_warned_of(relative):
    assert "tracks base_link" in relative(ODOMETRY)[1][0]


def test_a_truth_frame_that_tf_lacks_is_refused(relative):
    with pytest.raises(InputError, match="does not connect --truth-frame imu"):
        relative(CAMERA_POSES + STATIC, body="imu")


def line(*values, separator=" "):
    return separator.join(map(str, values)) + "\n"


def euroc_line(t, padding):
    x, y, z, qx, qy, qz, qw = pose_values(base(t))
    return line(stamp(t), x, y, z, qw, qx, qy, qz, *[0] * padding, separator=",")


TUM = "".join(line(seconds_text(stamp(t)), *pose_values(camera(t))) for t in SAMPLES)
KITTI = "".join(line(*camera(t)[:3].ravel()) for t in FRAMES)
EUROC = "".join(euroc_line(t, 9) for t in SAMPLES)
VICON = "".join(euroc_line(t, 0) for t in SAMPLES)
VICON_HEADING = "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []\n"
SPELLINGS = {
    "plain": lambda text: text.encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "commented": lambda text: ("# made by a tool\n\n" + text.replace("\n", "  # note\n\n")).encode(),
    "tabs": lambda text: text.replace(" ", "\t").replace(",", "\t").encode("utf-16"),
    "commas": lambda text: text.replace(" ", ", ").encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("text", [TUM, KITTI, EUROC, VICON_HEADING + VICON], ids=["tum", "kitti", "euroc", "vicon"])
def test_every_file_format_gives_the_same_truth_however_it_is_spelt(relative, tmp_path, text, spelling):
    (tmp_path / "truth.txt").write_bytes(SPELLINGS[spelling](text))
    found, warnings = relative(source=str(tmp_path / "truth.txt"), rig=Rig("camera", "/image", camera_in_imu=MOUNT))
    np.testing.assert_allclose(found, EXPECTED, atol=4e-3)
    assert warnings == []


def read(path, text, layout=None):
    path.write_text(text)
    return read_trajectory(path, layout, lambda: [1, 2], lambda _: None)[0]


@pytest.mark.parametrize(
    "text, cause",
    [
        (TUM + "1 2 3\n", "line 10: expected 8 fields"),
        ("# heading\n" + TUM.replace("0.", "O.", 1), "line 2: field .* not a finite number"),
        ("1 0 0 0 0 0 0 0\n", "line 1: the quaternion"),
        ("-1 0 0 0 0 0 0 1\n", "line 1: -1 is not a time"),
        (KITTI + line(*range(12)), "line 3: .* not a rotation"),
        (VICON, "line 1: .*--truth-format"),
        ("1 2 3 4 5\n", "line 1: expected 8 fields .TUM., 12 .KITTI. or 17"),
        ("1.40372E+09 0 0 0 0 0 0 1\n" * 5, "rounded"),
    ],
)
def test_a_bad_line_is_named_by_file_and_number(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"truth.txt.*{cause}"):
        read(tmp_path / "truth.txt", text)


def test_mangled_files_are_read_or_refused_cleanly(tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for trial in range(150):
        characters = list((TUM, KITTI, EUROC)[trial % 3])
        characters[rng.integers(len(characters))] = rng.choice(["", "e9", "e999", "nan", " ", "\n", ",", "-", "#", "7"])
        try:
            trajectory = read(tmp_path / "truth.txt", "".join(characters))
        except InputError:
            refused += 1
        else:
            assert np.isfinite(trajectory.at(trajectory.span[0], 1)).all()
    assert 30 < refused < 140
