from importlib.util import find_spec


def pytest_configure():
    """Before any test can start a node, keep ROS traffic on this machine and on a domain of its own."""
    if find_spec("rclpy"):
        from pats_ros.ros.local import isolate

        isolate()
