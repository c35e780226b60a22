<?xml version="1.0" encoding="UTF-8"?>
<!-- For publishers of large images on Fast DDS. Name this file in FASTRTPS_DEFAULT_PROFILES_FILE where you start the
     camera's driver or the sender of keyframes. See docs/node.md. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <!-- On one machine a message waits in its publisher's segment until it is read. The default, 512 KiB, is less than
       one colour VGA image. This holds eighteen. -->
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_images</transport_id>
      <type>SHM</type>
      <segment_size>16777216</segment_size>
    </transport_descriptor>
  </transport_descriptors>

  <!-- UDP is left to ROS. A UDP transport named here would reach the network in spite of ROS_LOCALHOST_ONLY. -->
  <participant profile_name="large_images" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_images</transport_id>
      </userTransports>
    </rtps>
  </participant>

  <!-- Resend a lost reliable message after 0.1 s, not 3 s. -->
  <data_writer profile_name="quick_resend" is_default_profile="true">
    <times>
      <heartbeatPeriod>
        <sec>0</sec>
        <nanosec>100000000</nanosec>
      </heartbeatPeriod>
    </times>
    <historyMemoryPolicy>PREALLOCATED_WITH_REALLOC</historyMemoryPolicy>
  </data_writer>
</profiles>
