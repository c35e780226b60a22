<?xml version="1.0"?>
<!-- A robot's launch file that starts stereo odometry: ros2 launch examples/robot.launch.xml -->
<launch>
  <!-- The robot's own arguments, for its other nodes. None of them reaches the matcher unless it is passed below. -->
  <arg name="namespace" default="robot"/>
  <arg name="name" default="rover"/>
  <arg name="device" default="/dev/video0"/>
  <arg name="params_file" default="navigation.yaml"/>
  <arg name="size" default="1280"/>

  <!-- The group keeps the arguments from a second include. The node is /robot/pats/matcher. -->
  <group>
    <push-ros-namespace namespace="$(var namespace)"/>
    <include file="$(find-pkg-share pats_ros)/launch/include.launch.py">
      <arg name="pats_mode" value="sequence"/>
      <arg name="pats_preset" value="fast"/>
      <arg name="pats_image0" value="/$(var namespace)/left/image_raw"/>
      <arg name="pats_camera_info0" value="/$(var namespace)/left/camera_info"/>
      <arg name="pats_image1" value="/$(var namespace)/right/image_raw"/>
      <arg name="pats_camera_info1" value="/$(var namespace)/right/camera_info"/>
      <arg name="pats_respawn" value="true"/>
    </include>
  </group>
</launch>
