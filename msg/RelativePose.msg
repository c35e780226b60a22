# The pose between the views of one pair, or why there is none. Published for every pair that is processed.

# View 1's stamp and view 0's frame.
std_msgs/Header header
View view0
View view1
# The request's or service call's. 0 for a pair from the streams.
uint64 request_id

# How the pair came in. The ids of stream frames and of keyframes have nothing to do with each other.
uint8 SOURCE_STREAM=0
uint8 SOURCE_REQUEST=1
uint8 SOURCE_SERVICE=2
# Found by loop detection, and published on `loops`. View 0 is the older keyframe.
uint8 SOURCE_LOOP=3
uint8 source

# No pose: see status and reason.
uint8 NONE=0
# A turning or standing camera. The position is zero and unobserved.
uint8 ROTATION_ONLY=1
# The position has unit length, and its true length is unobserved.
uint8 DIRECTION_ONLY=2
# The position is in metres.
uint8 METRIC=3
uint8 kind

# STATUS_OK unless kind is NONE. Later releases may add codes.
uint8 STATUS_OK=0
# There are matches, but a camera has no calibration.
uint8 STATUS_UNCALIBRATED=1
# From 10: the pair was matched and a gate refused it.
uint8 STATUS_TOO_FEW_MATCHES=10
uint8 STATUS_TOO_FEW_INLIERS=11
uint8 STATUS_LOW_INLIER_RATIO=12
uint8 STATUS_LOW_SPREAD=13
uint8 STATUS_LOW_CONFIDENCE=14
uint8 STATUS_AMBIGUOUS=15
uint8 STATUS_UNCERTAIN=16
uint8 STATUS_FIXED_TO_CAMERA=17
uint8 STATUS_TWO_MOTIONS=18
uint8 STATUS_WRONG_INTRINSICS=19
uint8 STATUS_MIRRORED=20
# From 30: the pair was not matched.
uint8 STATUS_BAD_INPUT=30
uint8 STATUS_UNKNOWN_KEYFRAME=31
uint8 STATUS_QUEUE_FULL=32
uint8 STATUS_SHUTTING_DOWN=33
uint8 STATUS_OUT_OF_MEMORY=34
uint8 STATUS_INTERNAL_ERROR=35
uint8 status

# For people: why there is no pose, or why it is not metric although there was depth. Otherwise empty.
string reason

# Camera 1 in camera 0's optical frame: X0 = R X1 + t. The covariance is over x, y, z and rotations about camera 0's
# fixed axes, and is 1e6 along whatever is unobserved. For NONE the pose is the identity, and all of it is unobserved.
geometry_msgs/PoseWithCovariance pose_1_in_0

# In sequence mode: view 1 is the keyframe from now on.
bool new_keyframe

# The evidence that the gates judged. Figures that were not reached are 0.
uint32 matches
# Matches that agree with the pose and lie in front of both cameras.
uint32 inliers
# Inliers whose measured depth agrees too.
uint32 metric_inliers
# Separate places with an inlier: cells of 8 px in the image shrunk to VGA's area.
uint32 support
# The share of the image's area that has inliers, from 0 to 1.
float32 spread
# Degrees: the median angle between an inlier's two rays.
float32 parallax
# The inliers' root mean square error, in pixels of the image shrunk to VGA's area.
float32 residual
# The matcher's mean confidence in the inliers, from 0 to 1.
float32 confidence
# Degrees: the largest standard deviation of the rotation or, for a direction, of that too.
float32 uncertainty

# Seconds in the matcher, in pose estimation, and from the last input's arrival until this message was sent.
float32 match_seconds
float32 pose_seconds
float32 latency_seconds

# Room for later figures, since a new field would break subscribers and bags. Pass over names you do not know.
string[] extra_names
float32[] extra_values
