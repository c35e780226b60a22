"""The optimiser, its learning rate over a run, and its state as plain tensors."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from pats_ros.errors import InputError

_WEIGHT_DECAY = 0.01


def rate_factor(step: int, steps: int) -> float:
    """Warm up, hold, and fall to nothing over the last 40%. Until then a run can be lengthened without harm."""
    return min((step + 1) / min(50, steps / 10 + 1), 1.0, (steps - step) / (0.4 * steps))


class Optimizer:
    """AdamW, or Muon for the matrices and convolution kernels, which gets further in few steps."""

    def __init__(self, parameters: list[nn.Parameter], kind: str) -> None:
        self.parameters = parameters
        self._matrices = [each for each in parameters if kind == "muon" and each.ndim > 1 and len(each) >= 8]
        others = [each for each in parameters if not any(each is matrix for matrix in self._matrices)]
        self._parts: list[torch.optim.Optimizer] = [torch.optim.AdamW(others, weight_decay=0.0, betas=(0.9, 0.98))]
        # torch's Muon takes two-dimensional tensors only: it is given flat views that share the kernels' memory.
        self._flat = [each.detach().view(len(each), -1) for each in self._matrices]
        if self._flat:
            if not hasattr(torch.optim, "Muon"):
                raise InputError("the muon optimizer needs torch 2.9 or later: add --set optimizer=adamw")
            self._parts.append(torch.optim.Muon(self._flat, weight_decay=_WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw"))

    def step(self, rate: float) -> bool:
        """Apply and clear the gradients. Returns False, and changes nothing, if they are not finite."""
        finite = bool(nn.utils.clip_grad_norm_(self.parameters, 3.0).isfinite())
        if finite:
            for flat, matrix in zip(self._flat, self._matrices, strict=True):
                flat.grad = None if matrix.grad is None else matrix.grad.reshape(flat.shape)
            for part in self._parts:
                part.param_groups[0]["lr"] = rate
                part.step()
        for parameter in self.parameters:
            parameter.grad = None
        return finite

    def state(self) -> dict[str, Tensor]:
        """All that `restore` needs."""
        return {
            f"{number}.{index}.{name}": value
            for number, part in enumerate(self._parts)
            for index, values in part.state_dict()["state"].items()
            for name, value in values.items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Continue from `state`."""
        states = [part.state_dict() for part in self._parts]
        for key, value in tensors.items():
            number, index, name = key.split(".")
            states[int(number)]["state"].setdefault(int(index), {})[name] = value
        for part, state in zip(self._parts, states, strict=True):
            part.load_state_dict(state)
