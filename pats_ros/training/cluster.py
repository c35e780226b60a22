"""The processes that torchrun started, or just this one."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

from pats_ros.matching.engines.precision import choose_device


@dataclass(frozen=True)
class Cluster:
    """This process's place among those that train together."""

    rank: int
    size: int
    device: torch.device

    def parallel(self, module: nn.Module) -> nn.Module:
        """`module`, with its gradients averaged over the processes. Switches leave some of its parameters unused."""
        if self.size == 1:
            return module
        devices = [self.device] if self.device.type == "cuda" else None
        return DistributedDataParallel(module, devices, broadcast_buffers=False, find_unused_parameters=True)

    def share(self, value: object) -> object:
        """The first process's `value`, so that only that one needs the run's folder."""
        if self.size == 1:
            return value
        box = [value]
        distributed.broadcast_object_list(box)
        return box[0]


@contextmanager
def join(device_name: str) -> Iterator[Cluster]:
    """Join the group that torchrun's environment describes, with one GPU for each process where there are any."""
    device, size = choose_device(device_name), int(os.environ.get("WORLD_SIZE", "1"))
    if size == 1:
        yield Cluster(0, 1, device)
        return
    if device.type == "cuda":
        device = choose_device(f"cuda:{os.environ['LOCAL_RANK']}")
        torch.cuda.set_device(device)
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Cluster(distributed.get_rank(), size, device)
    finally:
        distributed.destroy_process_group()
