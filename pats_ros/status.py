"""Why a pair has no pose. The numbers are those of the RelativePose message, and never change."""

from enum import IntEnum


class Status(IntEnum):
    """Codes from 10 are the gates' verdicts on a pair that was matched; from 30, the pair was not matched."""

    OK = 0
    UNCALIBRATED = 1
    """There are matches, but a camera has no calibration."""

    TOO_FEW_MATCHES = 10
    TOO_FEW_INLIERS = 11
    LOW_INLIER_RATIO = 12
    LOW_SPREAD = 13
    LOW_CONFIDENCE = 14
    AMBIGUOUS = 15
    """Two different poses fit, as they can for a flat scene or a tiled floor."""
    UNCERTAIN = 16
    """The views overlap, but the matches do not pin the pose down."""
    FIXED_TO_CAMERA = 17
    """What matched stayed in place while the rest of the picture changed, as the robot's own body does."""
    TWO_MOTIONS = 18
    """Separate parts of the view moved differently, and neither clearly prevails."""
    WRONG_INTRINSICS = 19
    """K seems to be that of another resolution."""
    MIRRORED = 20
    """One image is a mirror image."""

    BAD_INPUT = 30
    UNKNOWN_KEYFRAME = 31
    QUEUE_FULL = 32
    SHUTTING_DOWN = 33
    OUT_OF_MEMORY = 34
    INTERNAL_ERROR = 35
