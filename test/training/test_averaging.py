import pytest
import torch
from safetensors.torch import load_file

from pats_ros.matching.config import ModelConfig
from pats_ros.matching.network import Network
from pats_ros.matching.storage import SHIPPED, read_training, save_network
from pats_ros.training import averaging


def test_the_encoders_are_averaged_and_the_levels_are_the_first_files(tmp_path):
    save_network(Network(ModelConfig()), tmp_path / "new", "my run")
    averaging.main([str(tmp_path / "new"), "shipped", "shipped", "--out", str(tmp_path / "mean")])
    new, shipped, mean = map(load_file, (tmp_path / "new", SHIPPED, tmp_path / "mean"))
    for name, tensor in new.items():
        wanted = (tensor + 2 * shipped[name]) / 3 if name.startswith("encoder.") else tensor
        torch.testing.assert_close(mean[name], wanted)
    assert read_training(tmp_path / "mean")["averaged"][0] == "my run"


@pytest.mark.parametrize(
    ("names", "cause"), [(["xfeat"], "no levels"), (["shipped", "narrow"], "other widths"), (["gone"], "no such file")]
)
def test_what_cannot_be_averaged_is_named(tmp_path, monkeypatch, names, cause):
    monkeypatch.chdir(tmp_path)
    save_network(Network(ModelConfig(encoder_widths=(4, 8, 24, 64, 64))), tmp_path / "narrow")
    with pytest.raises(SystemExit, match=cause):
        averaging.main([*names, "--out", "mean"])
    assert not (tmp_path / "mean").exists()
