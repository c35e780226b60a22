import subprocess
import sys
from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial import KDTree

from pats_ros import InputError, Matcher, OnnxMatcher
from pats_ros.frontend.engines import load_matcher
from pats_ros.frontend.settings import Settings
from pats_ros.matching import images
from pats_ros.matching.engines.onnx_export import export_onnx

onnxruntime = pytest.importorskip("onnxruntime")


def test_onnx_runtime_gives_torchs_matches(tmp_path, motorcycle):
    matcher = Matcher("accurate", device="cpu", precision="fp32", size=256)
    matcher.budget = replace(matcher.budget, adaptive=False, windows=(8, 8), full_poll=matcher.budget.first_poll)
    size = export_onnx(matcher, tmp_path / "pats.onnx", motorcycle[0].shape[1::-1])
    inputs = {f"image{i}": images.resize(images.to_grey(motorcycle[i]), size).astype(np.float32) for i in (0, 1)}

    session = onnxruntime.InferenceSession(tmp_path / "pats.onnx", providers=["CPUExecutionProvider"])
    points0, points1, confidence, scale = session.run(None, inputs)

    expected, kept = matcher.match(*motorcycle[:2]), confidence > 0
    table = np.c_[points0, points1, confidence, scale][kept]
    distance, _ = KDTree(table).query(np.c_[expected.points0, expected.points1, expected.confidence, expected.scale])
    assert len(expected) > 300
    assert kept.sum() == pytest.approx(len(expected), rel=0.02)

    def trust(degrees):  # The manual's first step for any roll, of an image 1 that is rolled by 110 degrees.
        warp = cv2.getRotationMatrix2D(np.divide(size, 2), 110 + degrees, 1)
        return session.run(["confidence"], inputs | {"image1": cv2.warpAffine(inputs["image1"], warp, size)})[0].sum()

    assert max((0, 90, 180, 270), key=trust) == 270
    assert (distance < 0.05).mean() > 0.93


def test_the_onnx_engine_answers_at_once_and_takes_up_its_graph_when_that_is_ready(motorcycle, tmp_path, monkeypatch):
    monkeypatch.setenv("PATS_CACHE", str(tmp_path))
    left, right = motorcycle[0], motorcycle[1][:, 100:500]
    engine = load_matcher(Settings(preset="fast", engine="onnx", size=256))
    assert "graph" not in engine.profile(left, right)
    engine.sessions.wait()
    assert "graph" in engine.profile(left, right)
    found = engine.match(engine.encode(left), right)

    plain = Matcher("fast", device="cpu", precision="fp32", size=256)
    plain.budget = replace(plain.budget, adaptive=False)
    expected = plain.match(left, right)
    distance, _ = KDTree(np.c_[found.points0, found.points1]).query(np.c_[expected.points0, expected.points1])
    assert len(found) == pytest.approx(len(expected), rel=0.02) and len(found) > 200
    assert (distance < 0.05).mean() > 0.93
    assert (np.diff(found.confidence) <= 0).all()
    assert "level 3" in engine.profile(left, right[::-1, ::-1]), "torch must take over a pair that is upside down"

    monkeypatch.setattr(subprocess, "run", None)
    again = OnnxMatcher("fast", size=256)
    again.match(left, right)
    again.sessions.wait()
    assert "graph" in again.profile(left, right), "the graph must come from the disk"


def test_the_onnx_engine_goes_on_with_torch_if_its_graph_cannot_be_made(motorcycle, monkeypatch, caplog, tmp_path):
    monkeypatch.setenv("PATS_CACHE", str(tmp_path))
    monkeypatch.setattr(sys, "executable", "/bin/false")
    engine = OnnxMatcher("fast", size=256)
    for _ in range(2):
        assert len(engine.match(*motorcycle[:2])) > 200
        engine.sessions.wait()
    assert len(caplog.records) == 1 and "no ONNX graph" in caplog.text


def test_the_onnx_engine_is_refused_for_a_gpu():
    with pytest.raises(InputError, match="runs on the CPU"):
        Settings(engine="onnx", device="cuda")
