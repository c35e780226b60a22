import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: run scripts/test")
pytest.importorskip("pats_ros.msg", reason="needs the built workspace: run scripts/test")


@pytest.fixture
def rig():
    """The shared node. Each test leaves it idle."""
    from support.live import shared

    rig = shared()
    rig.forget()
    yield rig
    rig.restore()
