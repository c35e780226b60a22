"""What each part of the network trains on, in the order of training."""

from pats_ros.training.stages.base import Stage
from pats_ros.training.stages.coarse import CoarseStage
from pats_ros.training.stages.descriptors import DescriptorStage
from pats_ros.training.stages.windows import FineStage, MiddleStage

STAGES: tuple[type[Stage], ...] = (DescriptorStage, CoarseStage, MiddleStage, FineStage)
"""By level. Level 0 is the encoder."""

__all__ = ["STAGES", "Stage"]
