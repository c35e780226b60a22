import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: run scripts/test")
pytest.importorskip("pats_ros.msg", reason="needs the built workspace: run scripts/test")


@pytest.fixture(scope="session")
def shared_rig():
    from support.live import FAULTY_NODE, running

    with running(program=FAULTY_NODE) as rig:
        yield rig


@pytest.fixture
def rig(shared_rig):
    """One node in pair mode for many tests, since a start takes seconds. Each leaves it idle."""
    shared_rig.forget()
    yield shared_rig
    shared_rig.restore()
