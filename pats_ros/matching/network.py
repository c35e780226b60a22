"""The trained parts of PATS. `search.py` runs them in order."""

from __future__ import annotations

from torch import nn

from pats_ros.matching.coarse import CoarseLevel
from pats_ros.matching.config import ModelConfig
from pats_ros.matching.features import Features, encode_picture
from pats_ros.matching.paper.encoder import Encoder
from pats_ros.matching.paper.windows import Picture
from pats_ros.matching.presets import Budget
from pats_ros.matching.refinement import FineLevel, MiddleLevel


class Network(nn.Module):
    """The encoder and the three levels."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.config = config
        self.encoder = Encoder(config.encoder_widths)
        self.level1 = CoarseLevel(config, self.encoder.patch_width)
        self.level2 = MiddleLevel(config, self.encoder.cell_width)
        self.level3 = FineLevel(config)

    def encode(self, picture: Picture, budget: Budget) -> Features:
        """All that depends on one image alone."""
        steps = budget.first_poll.steps if self.config.votes else (0,)
        return encode_picture(self.encoder, picture, steps)
