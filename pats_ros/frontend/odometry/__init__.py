"""From a stream's frames to the robot's odometry and its pose in the map."""
