"""The optimiser, its learning rate over a run, and its state as plain tensors."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

_WEIGHT_DECAY, _MOMENTUM = 0.01, 0.95


def rate_factor(step: int, steps: int) -> float:
    """Warm up, hold, and fall to nothing over the last 40%. Until then a run can be lengthened without harm."""
    return min((step + 1) / min(50, steps / 10 + 1), 1.0, (steps - step) / (0.4 * steps))


class _Muon(torch.optim.Optimizer):
    """Momentum whose singular values are all set to about 1 (Jordan et al.), at the size of AdamW's steps.

    torch's own needs version 2.9, and computes in bf16, which most CPUs only emulate.
    """

    def __init__(self, matrices: list[nn.Parameter]) -> None:
        super().__init__(matrices, {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        rate = self.param_groups[0]["lr"]
        for matrix in self.param_groups[0]["params"]:
            if matrix.grad is not None:
                gradient = matrix.grad.reshape(len(matrix), -1)
                momentum = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(gradient))
                update = _orthogonal(gradient.lerp(momentum.lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM))
                matrix.mul_(1 - rate * _WEIGHT_DECAY)
                matrix.sub_(update.reshape(matrix.shape), alpha=0.2 * rate * max(update.shape) ** 0.5)


def _orthogonal(matrix: Tensor) -> Tensor:
    """Five Newton-Schulz steps towards the nearest matrix with orthonormal rows or columns."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix


class Optimizer:
    """AdamW, or Muon for the matrices and convolution kernels, which gets further in few steps.

    With `scaled`, losses are scaled so that fp16's gradients do not vanish.
    """

    def __init__(self, parameters: list[nn.Parameter], kind: str, scaled: bool = False) -> None:
        self.parameters = parameters
        matrices = [each for each in parameters if kind == "muon" and each.ndim > 1 and len(each) >= 8]
        others = [each for each in parameters if not any(each is matrix for matrix in matrices)]
        self._parts: list[torch.optim.Optimizer] = [torch.optim.AdamW(others, weight_decay=0.0, betas=(0.9, 0.98))]
        if matrices:
            self._parts.append(_Muon(matrices))
        self._scaler = torch.amp.GradScaler(parameters[0].device.type, init_scale=1024.0, enabled=scaled)

    def backward(self, loss: Tensor) -> None:
        """Add this loss's gradients."""
        torch.autograd.backward(self._scaler.scale(loss))

    def step(self, rate: float) -> bool:
        """Apply and clear the gradients. Returns False, and changes nothing, if they are not finite."""
        for part in self._parts:
            self._scaler.unscale_(part)
        finite = bool(nn.utils.clip_grad_norm_(self.parameters, 3.0).isfinite())
        for part in self._parts:
            part.param_groups[0]["lr"] = rate
            if finite:
                part.step()
            part.zero_grad()
        self._scaler.update()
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
