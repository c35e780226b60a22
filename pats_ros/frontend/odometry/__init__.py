"""A sequence's metric poses as the odometry of the robot's base."""
