"""Split lists, companions, variants and partial views."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import TINY, bosw, bosw_json, make_clouds, refusal, summary

from bosw_lightning import PointCloudDataModule
from bosw_lightning.core.io import write_cloud

CLOUDS = make_clouds(12, 40)
CHAIR = "03001627"


def lay_out(files, texts=()):
    for index, name in enumerate(files.split()):
        (path := Path("set", name)).parent.mkdir(parents=True, exist_ok=True)
        cloud = CLOUDS[index % 12]
        if path.suffix == ".bin":
            np.pad(cloud, ((0, 0), (0, 1))).tofile(path)
        elif path.suffix == ".npz":
            np.savez(path, points=cloud, normals=-cloud)
        elif path.suffix == ".h5":
            with h5py.File(path, "w") as file:
                file["data"] = [cloud, cloud + 1]
        else:
            write_cloud(path, cloud)
    for name, text in dict(texts).items():
        Path("set", name).parent.mkdir(parents=True, exist_ok=True)
        Path("set", name).write_text(text if isinstance(text, str) else json.dumps(text))


def read(*flags):
    """The splits, once every file is accounted for."""
    found = bosw_json("inspect", "set", *flags)
    files = [path for path in Path("set").rglob("*") if path.is_file()]
    assert found["files_used"] + sum(map(len, found["passed_over"].values())) == len(files)
    return found["splits"]


PLAIN = "chair/a.ply chair/b.ply chair/c.ply table/a.ply"


@pytest.mark.parametrize(
    "files, texts",
    [
        (PLAIN, {"train.txt": "chair/a.ply\r\ntable\\a.ply\r\n\r\n", "test.txt": "/old/home/chair/b.ply 3"}),
        (PLAIN, {"splits.json": {"train": ["chair/a", "table/a"], "test": ["b"]}}),
        (
            PLAIN,
            {
                "lists/my_train.json": {"v2": {"chair": ["a"], "table": ["a"]}},
                "lists/my_test.json": ["b"],
                "train_log.txt": "ok",
            },
        ),
        (PLAIN, {"chair/train.lst": "a", "chair/test.lst": "b", "table/train.lst": "a", "table/test.lst": ""}),
        (
            f"{CHAIR}/a.npy {CHAIR}/b.npy {CHAIR}/c.npy",
            {"PCN.json": [{"taxonomy_id": CHAIR, "train": ["a", "b"], "test": ["c"]}]},
        ),
        ("a/scan.ply b/scan.ply c/scan.ply d/scan.ply", {"train.list": "a\nb/scan.ply", "test.list": "c/"}),
        (
            f"pc/{CHAIR}-a.npy pc/{CHAIR}-b.npy pc/{CHAIR}-c.npy",
            {"S/train.txt": f"{CHAIR}-a.npy\n{CHAIR}/b", "S/test.txt": "c"},
        ),
        (
            "training/velodyne/000000.bin training/velodyne/000001.bin testing/velodyne/000000.bin "
            "training/calib/000000.txt",
            {
                "ImageSets/train.txt": "000000\n000001",
                "ImageSets/test.txt": "000000",
                "ImageSets/trainval.txt": "000000",
            },
        ),
        ("train/a.ply train/a.xyz train/b.ply train/b.xyz test/c.ply test/c.xyz", {"poses.txt": "1 0 0 0 1 0"}),
        ("train_set/a.ply train_set/test_01.txt test_data/c.ply", {"train_set/a.e57": "?"}),
        (
            "x/a/pointcloud.npz x/a/points.npz x/b/pointcloud.npz x/b/points.npz x/c/pointcloud.npz",
            {"x/train.lst": "a\nb", "x/test.lst": "c"},
        ),
        ("train/gt/a.ply train/gt/b.ply test/gt/a.ply train/partial/a_0.ply train/partial/a_1.ply", {}),
    ],
)
def test_two_shapes_train_and_one_tests(files, texts):
    lay_out(files, texts)
    assert read() == {"train": 2, "test": 1}


@pytest.mark.parametrize(
    "name, text",
    [("test.txt", "lamp/x"), ("lamps_test.txt", "x\ny"), ("test.json", "[1, "), ("test.json", {"count": 1.5})],
)
def test_a_list_that_cannot_be_used_is_an_error(name, text):
    lay_out(PLAIN, {"train.txt": "chair/a", name: text})
    assert name in refusal("inspect", "set")


def test_an_entry_is_quoted_with_its_control_characters_written_out():
    lay_out(PLAIN, {"train.txt": "\u202egone"})
    with pytest.raises(ValueError, match=r"such as '\\u202egone'"):
        PointCloudDataModule(root="set").setup("fit")


def test_a_shape_in_two_lists_is_not_trained_on():
    lay_out(PLAIN, {"train.txt": "b\nc\ngone", "test.txt": "c"})
    err = bosw("inspect", "set").err
    assert read() == {"train": 1, "test": 1} and "listed both" in err and "'gone'" in err


def test_variants_are_refused_until_one_is_picked():
    lists = {"S-55/train.txt": "a\nb\nc", "S-55/test.txt": "d", "S-34/train.txt": "a", "S-34/test.txt": "b"}
    lay_out("pc/a.npy pc/b.npy pc/c.npy pc/d.npy", lists)
    assert "Pick one: --variant S-34; --variant S-55" in refusal("inspect", "set")
    assert "--data.variant" in refusal("train", "--data.root=set")
    assert (read("--variant=55"), read("--variant=S-34")) == ({"train": 3, "test": 1}, {"train": 1, "test": 1})


def test_scanobjectnns_variants():
    names = [
        f"{folder}/{split}_objectdataset{kind}.h5"
        for folder, kind in (("main_split", ""), ("main_split", "_augmentedrot"), ("main_split_nobg", ""))
        for split in ("training", "test")
    ]
    lay_out(" ".join(names))
    assert "main_split_nobg/objectdataset" in refusal("inspect", "set")
    assert read("--variant=main_split/objectdataset") == read("--variant=augmentedrot") == {"train": 2, "test": 2}


@pytest.mark.parametrize("layout", ["pcn", "mvp"])
def test_partial_views_are_the_inputs_of_completion(layout):
    wholes = CLOUDS[:6] * np.arange(1, 7)[:, None, None]
    views = np.stack([cloud[cloud[:, axis].argsort()[:20]] for cloud in wholes for axis in (0, 1)])
    Path("set").mkdir()
    for split, rows in (("train", slice(0, 4)), ("test", slice(4, 6))):
        own = views[2 * rows.start : 2 * rows.stop]
        if layout == "mvp":
            with h5py.File(f"set/MVP_{split.title()}_CP.h5", "w") as file:
                file.update(complete_pcds=wholes[rows], incomplete_pcds=own, labels=np.arange(len(own)) // 4)
        for at, view in enumerate(own) if layout == "pcn" else ():
            write_cloud(Path(f"set/{split}/complete/{CHAIR}/id{at // 2}.ply"), wholes[rows][at // 2])
            write_cloud(Path(f"set/{split}/partial/{CHAIR}/id{at // 2}/0{at % 2}.ply"), view)
    assert read() == {"train": 4, "test": 2}
    data = PointCloudDataModule("set", n_points=40, batch_size=4, partial_views=True, rotate=True)
    for loader in (data.train_dataloader(), data.val_dataloader()):
        clouds, target, *_ = next(iter(loader))
        gaps = (clouds[:, :, None] - target[:, None]).norm(dim=3)
        assert (
            gaps.amin(2).max() < 1e-5
            and ((gaps.amin(1) < 1e-5).sum(1) == 20).all()
            and clouds.mean(1).abs().max() < 1e-5
        )
    bosw("train", *TINY, "--data.root=set", "--data.partial_views=true", "--run_dir=run")
    assert bosw_json("evaluate", "run", "set")["val/sw2"] == pytest.approx(
        summary("run")["metrics"]["val/sw2"], rel=1e-5
    )


def test_a_cloud_of_absurd_size_is_named_or_does_no_harm():
    lay_out(PLAIN)
    np.save("set/huge.npy", CLOUDS[5].astype(float) * 1e200)
    assert "huge.npy: it measures" in bosw("train", *TINY, "--data.root=set", "--trainer.fast_dev_run").err
    batches = []
    for scale in (1, 1e200):
        np.save("stack.npy", CLOUDS.astype(float) * scale)
        batches.append(
            next(iter(PointCloudDataModule("stack.npy", n_points=40, batch_size=8).train_dataloader())).points
        )
    np.testing.assert_allclose(*batches, atol=1e-6)
