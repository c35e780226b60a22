<?xml version="1.0" encoding="UTF-8"?>
<!-- For publishers of large images on Fast DDS: resend a lost message after 0.1 s, not 3 s.
     Name this file in FASTRTPS_DEFAULT_PROFILES_FILE. See docs/troubleshooting.md. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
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
