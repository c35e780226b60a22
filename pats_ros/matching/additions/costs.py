"""The cost of transport: equation 1's similarity, plus what a patch's neighbours say."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from pats_ros.matching.config import LevelConfig
from pats_ros.matching.grids import GridConv, centres, perceptron
from pats_ros.matching.paper.level import IMPOSSIBLE


class PlainCost(nn.Module):
    """Similarity at a learned temperature, plus the logarithm of the votes where there are any."""

    def __init__(self, level: LevelConfig) -> None:
        super().__init__()
        self.log_gains = nn.Parameter(torch.tensor([1.5, 0.7]))
        self.evidence = perceptron(level.width, level.hidden, level.hidden)

    def forward(self, alike: Tensor, source: Tensor, votes: Tensor | None) -> tuple[Tensor, Tensor]:
        """Scores (B, N, M) and evidence (B, H, W, hidden)."""
        gains = self.log_gains.exp()
        scores = gains[0] * alike
        if votes is not None:
            scores = scores + gains[1] * (votes + 1e-3).log()
        return scores, self.evidence(source)


class AgreementCost(nn.Module):
    """In aligned windows, neighbours move alike: a sub-patch's similarities are mixed with theirs at the same shift.

    A small network sets the mixture for each sub-patch, so that plain ones lean on their neighbours and those at a
    depth edge do not. Shifts beyond `reach` sub-patches are impossible.
    """

    band: Tensor
    in_band: Tensor
    unband: Tensor
    blur: Tensor

    def __init__(self, level: LevelConfig, source_side: int, target_side: int, reach: int) -> None:
        super().__init__()
        here = torch.device("cpu")
        side, sources, targets = 2 * reach + 1, source_side**2, target_side**2
        shifts = side**2
        start = centres(source_side, source_side, 1, here) + (target_side - source_side) // 2
        ends = (start[:, None] + centres(side, side, 1, here) - reach).long()
        in_band = ((ends >= 0) & (ends < target_side)).all(-1)
        ends = ends.clamp(0, target_side - 1)
        band = torch.arange(sources)[:, None] * targets + ends[..., 1] * target_side + ends[..., 0]
        unband = torch.full((sources * targets,), sources * shifts)
        unband[band[in_band]] = torch.arange(sources * shifts).view(sources, shifts)[in_band]
        distance = torch.cdist(start, start) ** 2
        blur = torch.cat([(-distance / (2 * sigma**2)).clamp_min(-20).softmax(-1) for sigma in (0.9, 2.2)])
        for name, buffer in (("band", band.flatten()), ("in_band", in_band), ("unband", unband), ("blur", blur)):
            self.register_buffer(name, buffer, persistent=False)

        self.read = nn.Linear(2 * shifts, level.hidden)
        self.read_source = nn.Linear(level.width, level.hidden, bias=False)
        self.read_peaks = nn.Linear(3, level.hidden, bias=False)
        self.mix = nn.ModuleList(GridConv(level.hidden, level.hidden, d) for d in ((1, 2) if source_side > 4 else (1,)))
        self.gains, self.correction = nn.Linear(level.hidden, 3), nn.Linear(level.hidden, shifts)
        for layer in (self.gains, self.correction):
            nn.init.zeros_(layer.weight)
            nn.init.zeros_(layer.bias)

    def forward(self, alike: Tensor, source: Tensor, votes: None) -> tuple[Tensor, Tensor]:
        """Scores (B, N, M) and evidence (B, H, W, hidden)."""
        batch, sources, targets = alike.shape
        own = alike.flatten(1).gather(1, self.band.expand(batch, -1)).view(batch, sources, -1) * self.in_band
        # Dividing by the blurred mask keeps the window's border from favouring small shifts.
        cover = _blurred(self.blur, self.in_band[None].float()) + 0.05
        near, far = (_blurred(self.blur, own) / cover).split(sources, 1)
        views = (own, near, far)
        peaks = torch.stack([view.amax(-1) for view in views], -1)

        hidden = self.read(torch.cat([2 * own, 4 * (10 * (near + far)).softmax(-1)], -1)) + self.read_peaks(
            4 * peaks - 2
        )
        hidden = hidden.unflatten(1, source.shape[1:3]) + self.read_source(source)
        for layer in self.mix:
            hidden = hidden + layer(hidden.relu())
        evidence = hidden.relu()

        flat = evidence.flatten(1, 2)
        gains = 10 * functional.softplus(self.gains(flat).float())
        scores = torch.add(4 - (gains * peaks).sum(-1, keepdim=True), self.correction(flat).float(), alpha=2)
        for index, view in enumerate(views):
            scores.addcmul_(gains[..., index, None], view)
        padded = functional.pad(scores.flatten(1), (0, 1), value=IMPOSSIBLE)
        return padded.gather(1, self.unband.expand(batch, -1)).view(batch, sources, targets), evidence


def _blurred(blur: Tensor, volume: Tensor) -> Tensor:
    return torch.bmm(blur.expand(len(volume), -1, -1), volume).float()
