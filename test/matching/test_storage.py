import pytest
import safetensors.torch
import torch

from pats_ros import Matcher, WeightsError
from pats_ros.matching import storage
from pats_ros.matching.config import LevelConfig, ModelConfig
from pats_ros.matching.network import Network


def test_weights_come_back_with_their_configuration(tmp_path):
    network = Network(ModelConfig(level3=LevelConfig(width=16, attention_layers=1), votes=False))
    storage.save_network(network, tmp_path / "w")
    loaded = storage.load_network(tmp_path / "w")
    assert loaded.config == network.config
    torch.testing.assert_close(loaded.state_dict(), network.state_dict())


def test_the_shipped_file_is_small_and_records_the_training_of_each_level():
    assert storage.SHIPPED.stat().st_size < 10e6
    training = storage.read_training(storage.SHIPPED)
    assert all(training[f"level{level}"]["step"] > 1000 for level in (1, 2, 3))
    encoders = training["start"]["averaged"]
    assert "xfeat" in encoders and all(each == "xfeat" or each["level0"]["step"] > 1000 for each in encoders)


def written(version=1, value=0.0):
    return lambda path: storage.write_tensors(path, storage.FORMAT, version, {"x": torch.tensor([value])}, config={})


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.write_bytes(b""), "corrupt"),
        (lambda path: path.write_bytes(storage.SHIPPED.read_bytes()[:-100]), "corrupt"),
        (lambda path: torch.save({}, path), "not a safetensors file"),
        (lambda path: safetensors.torch.save_file({"x": torch.zeros(1)}, path), "not pats_ros weights"),
        (written(version=3), "format version 3"),
        (written(value=float("nan")), "not finite"),
        (written(), "does not fit"),
    ],
)
def test_unusable_weights_are_refused_in_one_line(tmp_path, write, cause):
    write(tmp_path / "w")
    with pytest.raises(WeightsError, match=cause) as error:
        Matcher(weights=tmp_path / "w")
    assert "\n" not in str(error.value)
