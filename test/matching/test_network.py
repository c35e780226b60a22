"""What can be shown about the GPU path without a GPU, and that each switch gives a network that runs."""

from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pats_ros.matching.config import ModelConfig
from pats_ros.matching.network import Network
from pats_ros.matching.presets import PRESETS
from pats_ros.matching.storage import SHIPPED, load_network


class StaysOnDevice(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        assert all(tensor.is_meta or tensor.ndim == 0 for tensor in tensors), f"{function} uses a tensor on the host"
        return result


@pytest.mark.parametrize("preset", PRESETS)
def test_nothing_leaves_the_device_and_no_shape_depends_on_the_pixels(preset):
    # A meta tensor has no values, so reading one on the host, or a shape that depends on one, raises.
    network, budget = load_network(SHIPPED).to("meta"), PRESETS[preset]
    with torch.no_grad():
        views = [network.encode(torch.empty(size, device="meta"), budget) for size in ((480, 640), (640, 416))]
        with StaysOnDevice():
            output = network(*views, budget)
    assert output.points1.is_meta
    assert output.points1.shape == (budget.matches or 80 * 80 * 16, 2)


@pytest.mark.parametrize(
    "change",
    [{"levels": 1}, {"levels": 2}] + [{name: False} for name, value in vars(ModelConfig()).items() if value is True],
    ids=str,
)
def test_every_switch_changes_the_result(motorcycle, change):
    shipped = load_network(SHIPPED)
    changed = Network(replace(shipped.config, **change))
    changed.load_state_dict(shipped.state_dict(), strict=False)
    budget = replace(PRESETS["fast"], windows=(4, 4), fine_windows=32)
    with torch.no_grad():
        views = [shipped.encode(torch.from_numpy(image[100:228, 300:460, 1]), budget) for image in motorcycle[:2]]
        before, after = shipped(*views, budget), changed(*views, budget)
    assert all(part.isfinite().all() for part in after)
    assert not torch.equal(before.points1, after.points1)
