# A view that is sent once and then matched by its id. Leave out whatever you do not have.
# Each picture may be raw or compressed; if both are filled in, the raw one counts.

# Chosen by the sender. A later keyframe with the same id replaces this one.
uint64 id

# The image. Its header gives the view's stamp and optical frame.
sensor_msgs/Image image
sensor_msgs/CompressedImage compressed_image
# Without it there are matches but no pose.
sensor_msgs/CameraInfo camera_info

# Depth along the optical axis, registered to the image. It makes the pose metric.
sensor_msgs/Image depth
sensor_msgs/CompressedImage compressed_depth

# The other image of a stereo pair. It makes the pose metric too.
sensor_msgs/Image right_image
sensor_msgs/CompressedImage compressed_right_image
sensor_msgs/CameraInfo right_camera_info
# The right camera's pose in the left one's optical frame, in metres.
# While its position is zero, it is taken from R and P of the two CameraInfos.
geometry_msgs/Pose right_in_left

# Which part of the CameraInfos describes the images: as the node's parameter `rectified` says, K and D, or P.
uint8 AS_CONFIGURED=0
uint8 RAW=1
uint8 RECTIFIED=2
uint8 rectification
