import subprocess
import sys

from pats_ros.files import read_image


def test_the_demo_finds_the_true_poses_and_saves_its_pictures(tmp_path):
    command = [sys.executable, "-m", "pats_ros.ros.demo"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("truth") > 3
    assert "  loop       frame 1 to" in done.stdout
    for name in ("stereo", "metric", "zoom", "unrelated", "loop"):
        assert read_image(tmp_path / "pats_demo" / f"{name}.png").std() > 20
