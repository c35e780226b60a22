import numpy as np
import pytest
from scipy.spatial import KDTree

from pats_ros import InputError, Matcher
from pats_ros.frontend.engines import load_matcher
from pats_ros.frontend.settings import Settings
from pats_ros.matching import images
from pats_ros.matching.engines.onnx_export import export_onnx

onnxruntime = pytest.importorskip("onnxruntime")


@pytest.mark.parametrize("preset", ["fast", "accurate"])
def test_onnx_runtime_gives_torchs_matches(tmp_path, motorcycle, preset):
    matcher = Matcher(preset, device="cpu", precision="fp32", size=256)
    size = export_onnx(matcher, tmp_path / "pats.onnx", motorcycle[0].shape[1::-1])
    inputs = {f"image{i}": images.resize(images.to_grey(motorcycle[i]), size).astype(np.float32) for i in (0, 1)}

    session = onnxruntime.InferenceSession(tmp_path / "pats.onnx", providers=["CPUExecutionProvider"])
    points0, points1, confidence, scale = session.run(None, inputs)

    expected, kept = matcher.match(*motorcycle[:2]), confidence > 0
    table = np.c_[points0, points1, confidence, scale][kept]
    distance, _ = KDTree(table).query(np.c_[expected.points0, expected.points1, expected.confidence, expected.scale])
    assert len(expected) > 300
    assert kept.sum() == pytest.approx(len(expected), rel=0.02)
    assert (distance < 0.05).mean() > 0.97


def test_the_onnx_engine_gives_torchs_matches_for_images_of_two_sizes(motorcycle):
    left, right = motorcycle[0], motorcycle[1][:, 100:500]
    engine = load_matcher(Settings(preset="fast", engine="onnx", size=256))
    found = engine.match(engine.encode(left), right)

    expected = Matcher("fast", device="cpu", precision="fp32", size=256).match(left, right)
    distance, _ = KDTree(np.c_[found.points0, found.points1]).query(np.c_[expected.points0, expected.points1])
    assert len(found) == pytest.approx(len(expected), rel=0.02) and len(found) > 300
    assert (distance < 0.05).mean() > 0.97
    assert (np.diff(found.confidence) <= 0).all()


def test_the_onnx_engine_is_refused_for_a_gpu():
    with pytest.raises(InputError, match="runs on the CPU"):
        Settings(engine="onnx", device="cuda")
