import pickle

import cv2
import h5py
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from skimage import data

from pats_ros import InputError
from pats_ros.training.indexes import read_index
from pats_ros.training.pairs import TrainingPair, truth_at
from pats_ros.training.sources import hold_out, open_sources

K = np.array([[150.0, 0, 79.5], [0, 150, 59.5], [0, 0, 1]])
PAIRS = [(0, 1), (1, 2), (0, 2)]


def agreement(pair, shift=0.0):
    """Correlation of fine detail in image 0 with image 1 warped by the truth."""
    warped = cv2.remap(pair.image1, pair.target[..., 0] + shift, pair.target[..., 1] + shift, cv2.INTER_LINEAR)
    first, second = (
        cv2.GaussianBlur(each.astype(float), (0, 0), 1) - cv2.GaussianBlur(each.astype(float), (0, 0), 3)
        for each in (pair.image0, warped)
    )
    inner = cv2.erode(pair.visible.astype(np.uint8), np.ones((7, 7))) > 0
    return np.corrcoef(first[inner], second[inner])[0, 1] if inner.sum() > 500 else np.nan


def wall_views():
    """Image, depth and camera-to-world pose of three cameras that face a wall at z = 3."""
    for index in range(3):
        pose = np.eye(4)
        pose[:3, :3] = Rotation.from_euler("yz", [-5 * index, 6 * index], degrees=True).as_matrix()
        pose[:3, 3] = 0.3 * index, 0.1 * index, 0.4 * index
        rays = (
            np.dstack([*np.meshgrid(range(160), range(120)), np.ones((120, 160))]) @ (pose[:3, :3] @ np.linalg.inv(K)).T
        )
        depth = (3 - pose[2, 3]) / rays[..., 2]
        texels = ((rays * depth[..., None] + pose[:3, 3]) * 50 + 256).astype(np.float32)
        yield cv2.remap(data.gravel(), texels[..., 0], texels[..., 1], cv2.INTER_LINEAR), depth, pose


def write_rgbd(scene):
    for folder in ("color", "depth", "pose"):
        (scene / folder).mkdir(parents=True)
    for index, (image, depth, pose) in enumerate(wall_views()):
        cv2.imwrite(str(scene / f"color/{index}.jpg"), cv2.resize(image, (324, 242)))  # larger, as ScanNet's are
        cv2.imwrite(str(scene / f"depth/{index}.png"), np.rint(depth * 1000).astype(np.uint16))
        np.savetxt(scene / f"pose/{index}.txt", pose)
    np.savetxt(scene / "intrinsics.txt", K)
    return [], [scene], [], []


def write_scannet(root):
    write_rgbd(root / "train/scene0007_01")
    for folder in ("train", "train_list"):
        (root / "index/scene_data" / folder).mkdir(parents=True)
    (root / "index/scene_data/train_list/scannet_all.txt").write_text("scene0007_01.npz\n")
    names = np.array([(7, 1, *pair) for pair in [*PAIRS, (0, 99)]], np.uint16)
    np.savez(root / "index/scene_data/train/scene0007_01.npz", name=names, score=[0.6, 0.6, 0.5, 0.1])
    np.savez(root / "index/intrinsics.npz", scene0007_01=K)
    return [], [], [], [root]


def write_megadepth(root, pickled=False):
    for folder in ("train", "index/scene_info_0.1_0.7", "index/trainvaltest_list"):
        (root / folder).mkdir(parents=True)
    views = list(wall_views())
    for index, (image, depth, _) in enumerate(views):
        cv2.imwrite(str(root / f"train/{index}.jpg"), image)
        with h5py.File(root / f"train/{index}.h5", "w") as file:
            file["depth"] = depth
    index = {
        "image_paths": np.array(["0.jpg", "1.jpg", "2.jpg", None], object),
        "depth_paths": np.array(["0.h5", "1.h5", "2.h5", None], object),
        "intrinsics": np.array([K + np.outer([0.5, 0.5, 0], [0, 0, 1])] * 3 + [None], object),
        "poses": np.array([np.linalg.inv(pose) for *_, pose in views] + [None], object),
        "pair_infos": np.array([(pair, np.float64(0.5), np.zeros(4)) for pair in PAIRS], object),
    }
    with (root / "index/scene_info_0.1_0.7/0001_0.1_0.3.npz").open("wb") as file:
        pickle.dump(index, file) if pickled else np.savez(file, **index)
    (root / "index/trainvaltest_list/train_list.txt").write_text("0001_0.1_0.3\n")
    return [], [], [root], []


@pytest.mark.parametrize(
    "write", [write_rgbd, write_scannet, write_megadepth, lambda root: write_megadepth(root, True)]
)
def test_each_layout_gives_pairs_whose_truth_aligns_the_images(tmp_path, write):
    for source in open_sources(*write(tmp_path)):
        pair = source.sample(np.random.default_rng(1), (128, 128))
        assert pair.visible.mean() > 0.3
        assert agreement(pair) > max(0.8, agreement(pair, 0.5), agreement(pair, -0.5))


def test_rendered_pairs_align_best_at_their_truth_and_repeat_with_the_seed(photos):
    source, _ = open_sources([photos], [], [], [])
    pairs = [source.sample(np.random.default_rng(seed), (192, 160)) for seed in range(16)]
    exact, ahead, behind = (np.nanmean([agreement(pair, shift) for pair in pairs]) for shift in (0, 0.3, -0.3))
    assert exact > max(0.6, ahead, behind)
    np.testing.assert_array_equal(source.sample(np.random.default_rng(0), (192, 160)).image1, pairs[0].image1)


@pytest.mark.parametrize("wider_first", [True, False])
def test_image_1_is_shrunk_only_for_a_network_that_does_not_choose_its_source(photos, wider_first):
    source, _ = open_sources([photos], [], [], [], wider_first=wider_first)
    pairs = [source.sample(np.random.default_rng(seed), (96, 96)) for seed in range(40)]
    truths = [truth_at(pair, torch.from_numpy(np.argwhere(pair.visible)[:, ::-1].astype(np.float32))) for pair in pairs]
    scales = np.array([each.linear.det().abs().sqrt().median() for each in truths if len(each.linear)])
    assert (scales > 2).any() and ((scales < 0.5).sum() > 2) != wider_first


def test_the_truth_beside_a_depth_edge_is_that_of_one_surface():
    target = 2 * np.dstack(np.meshgrid(range(20), range(10))).astype(np.float32)
    target[:, 10:] += 50
    everywhere = np.ones((10, 20), bool)
    truth = truth_at(TrainingPair(None, None, target, everywhere, everywhere), torch.tensor([[9.25, 4.0], [25.0, 4.0]]))
    assert truth.target[0].tolist() == [18.5, 8]
    assert truth.linear[0].tolist() == [[2, 0], [0, 2]]
    assert truth.known.tolist() == [True, False]


def test_validation_items_are_never_trained_on():
    training, validation = hold_out(list(range(45)), "items")
    assert validation == [19, 39]
    assert sorted(training + validation) == list(range(45))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("pose/1.txt", b"1 0 0 0\n0 1 x 0\n0 0 1 0\n0 0 0 1\n", r"1\.txt.*2"),
        ("pose/1.txt", b"1 0 0 0\n", "4 rows"),
        ("intrinsics.txt", b"0 0 0\n0 0 0\n0 0 0\n", "invertible"),
        ("depth/0.png", b"text", "0.png is not a readable depth map"),
        ("color/0.jpg", b"", "0.jpg"),
    ],
)
def test_a_bad_file_of_a_scene_is_named(tmp_path, name, content, cause):
    folders = write_rgbd(tmp_path)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        open_sources(*folders)[0].sample(np.random.default_rng(1), (128, 96))


def test_an_index_that_holds_more_than_arrays_is_refused(tmp_path):
    (tmp_path / "index.npz").write_bytes(pickle.dumps({"poses": print}))
    with pytest.raises(InputError, match="not array data"):
        read_index(tmp_path / "index.npz")
