"""The trained parts of PATS. `search/` runs them in order."""

from __future__ import annotations

import torch
from torch import nn
from torch.nn import functional

from pats_ros.matching.coarse import CoarseLevel
from pats_ros.matching.config import ModelConfig
from pats_ros.matching.features import Features, encode_pyramid
from pats_ros.matching.paper.encoder import Encoder
from pats_ros.matching.paper.windows import Pyramid
from pats_ros.matching.presets import Budget
from pats_ros.matching.refinement import FineLevel, MiddleLevel


class Network(nn.Module):
    """The encoder and the three levels."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.spread = 1.0
        """The standard deviation of its descriptors, up to 1. A lead in similarity is judged against it."""
        self.config = config
        self.encoder = Encoder(config.encoder_widths)
        self.level1 = CoarseLevel(config, self.encoder.patch_width)
        self.level2 = MiddleLevel(config, self.encoder.cell_width)
        self.level3 = FineLevel(config)

    def encode(self, pyramid: Pyramid, budget: Budget) -> Features:
        """All that depends on one image alone."""
        steps = budget.first_poll.steps if self.config.votes else (0,)
        return encode_pyramid(self.encoder, pyramid, steps)

    @torch.no_grad()
    def measure_spread(self) -> None:
        """Set `spread`, on a pattern of blots of three sizes. The weights must be on the CPU, in fp32."""
        noise = torch.Generator().manual_seed(0)
        blots = [torch.randn(1, 1, side, side, generator=noise) for side in (4, 12, 36)]
        image = torch.stack([functional.interpolate(each, (128, 128), mode="bilinear") for each in blots]).sum(0)
        descriptors = functional.normalize(self.encoder(image).fused)
        self.spread = float(descriptors.var((2, 3)).sum().sqrt().clamp_min(0.1))
