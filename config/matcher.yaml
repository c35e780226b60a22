# Parameters of matcher_node, each at its default. `pats replay` reads this file too.
# Copy it, and uncomment what you change: the rest then follows the defaults of later releases.
/**:
  ros__parameters:
    # The version of the parameter file's format.
    config_version: 1

    ## Inputs

    # A driver whose topics and settings become the defaults. One of none, realsense, zed, oak, orbbec, gazebo.
    # camera: none

    # Where that driver publishes. Empty for the driver's own default.
    # camera_namespace: ""

    # pair: image0 against the synchronized image1. sequence: each image0 against the last keyframe.
    # mode: pair

    # What gives streams a scale: depth (depth0), stereo (image1 is the right camera, in sequence mode), none, or auto
    # for whichever is published.
    # metric_source: auto

    # Whether images are rectified, so that CameraInfo's P describes them and not K and D.
    # rectified: false

    # Which topics carry the images: raw, compressed, or auto for either, and raw where both do.
    # transport: auto

    # QoS of the camera topics: reliable, best_effort, or auto for reliable wherever the publisher offers it.
    # reliability: auto

    # Seconds by which the stamps of messages that belong together may differ.
    # sync_slop: 0.02

    # Messages of each camera topic that may wait for a partner.
    # sync_queue_size: 10

    ## Matcher

    # The matcher's budget. One of fast, accurate, dense.
    # preset: accurate

    # A weights file from `pats train`. Empty for the shipped one.
    # weights: ""

    # auto (CUDA where there is one), cpu, cuda or cuda:N.
    # device: auto

    # What runs the matcher; onnx is ONNX Runtime, on the CPU. One of torch, onnx.
    # engine: torch

    # The networks' number format. One of auto, fp32, bf16, fp16.
    # precision: auto

    # Working size: images are resized to the area of a 4:3 image with this long side, 128 or more. 0 for the
    # preset's.
    # size: 0

    # CPU threads for the matcher. 0 for as many as are free.
    # threads: 0

    # Whether a sequence is tracked against a local map, and a pair of streams starts from the last pair's matches.
    # Otherwise every pair is searched.
    # tracking: true

    # Whether the tracker estimates the shutter's readout time. Otherwise it assumes a global shutter.
    # rolling_shutter: true

    ## Keyframes and requests

    # MiB for keyframes that are sent by id, their features included.
    # keyframe_store_mb: 512

    # Requests that may wait, and as many service calls. More are answered with QUEUE_FULL.
    # request_queue_size: 256

    # Seconds that a request waits for a keyframe which is still on its way.
    # keyframe_wait: 4.0

    # How many nodes share the requests.
    # shard_count: 1

    # This node answers requests whose id modulo shard_count is this. Only 0 takes streams and service calls.
    # shard_index: 0

    ## Sequence mode

    # Sequence mode: a frame that keeps less of the keyframe's tracks becomes a keyframe.
    # keyframe_overlap: 0.6

    # Sequence mode: a frame with this many degrees of parallax becomes a keyframe; with depth, twice as many.
    # keyframe_parallax: 3.0

    # Sequence mode: how many frames in a row may fail before the next to fail starts a new segment.
    # keyframe_patience: 1

    ## Odometry

    # The fixed frame of `odometry` and `path`.
    # odom_frame: odom

    # The robot's frame, whose motion they give.
    # base_frame: base_link

    # Camera 0 on the base: 'x y z roll pitch yaw' of a camera that looks ahead, or 'x y z qx qy qz qw' of its optical
    # frame. Empty for what TF says, or else level and looking ahead from the base's origin.
    # camera_mount: ""

    # The axes of the TF frame that images are stamped with: optical (z along the view), body (x along the view), or
    # auto to judge by its name and orientation.
    # camera_axes: auto

    # Whether odometry also goes to TF, from odom_frame to base_frame.
    # publish_tf: false

    # The fixed frame of `pose`, `map_points` and `map_path`.
    # map_frame: map

    # Whether the transform from map_frame to odom_frame goes to TF.
    # publish_map_tf: false

    ## Loops

    # Whether to find loops among a sequence's keyframes, and among those sent by id.
    # loop_detection: false

    # The matcher's budget for verifying a loop. One of fast, accurate, dense.
    # loop_preset: accurate

    # How many of the latest keyframes are never loop candidates.
    # loop_gap: 8

    # Whether to look for rolled views too. A camera that stays upright searches faster without.
    # loop_any_roll: true

    # The fraction of one core that the search for loops gets while pairs keep coming.
    # loop_share: 0.3

    # The map to localize in and to add to. Empty for none.
    # map_file: ""

    # Whether map_file grows as the robot goes, and need not exist. Otherwise the robot only localizes in it.
    # map_update: true

    # MiB of memory for the map. Its file keeps all keyframes even so.
    # map_memory_mb: 2048

    ## Pose and gates

    # An inlier's largest distance from its epipolar line, in pixels of the image shrunk to VGA's area.
    # inlier_threshold: 1.5

    # Gate: the fewest cells of 8 px with an inlier.
    # min_support: 130

    # Gate: the smallest fraction of the matches that are inliers.
    # min_inlier_ratio: 0.3

    # Gate: the smallest fraction of one image's area that has inliers.
    # min_spread: 0.15

    # Gate: the lowest mean confidence of the inliers.
    # min_confidence: 0.38

    # Gate: the largest standard deviation of the rotation or the direction, in degrees.
    # max_uncertainty: 11.0

    # Gate: for matches that moved as one piece, the least fraction of the view that agrees. 0 for no check.
    # min_agreement: 0.55

    # Gate: how many times the area of a second motion the accepted one must cover. 0 for no check.
    # min_dominance: 3.0

    # Metres: a depth image with a larger median is taken to be in another unit. 0 for no check.
    # max_depth: 500.0

    # Metres: a longer stereo baseline is taken to be in another unit. 0 for no check.
    # max_baseline: 5.0

    # Whether to refuse a flat scene that repeats itself, such as a tiled floor.
    # check_repetition: true

    # Whether to refuse a K that seems to be that of another resolution.
    # check_intrinsics: true

    # Whether to look for a mirrored image.
    # check_mirror: true

    # Whether to ignore depth that is not registered, or that differs between the views.
    # check_depth: true

    # Whether to ignore a stereo pair whose baseline has the wrong sign or whose images are swapped.
    # check_stereo: true

    ## Masks

    # An image file that is black where image0 and keyframes show no scene. Empty for none.
    # mask0: ""

    # The same for image1 in pair mode.
    # mask1: ""

    # Whether to learn and mask what stays in place while a camera moves.
    # auto_mask: true
