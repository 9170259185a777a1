import shutil
import signal
import subprocess
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import trimesh
from support import BOSW, TINY, bosw, bosw_json, make_clouds, refusal, summary

from bosw_lightning.core.io import write_cloud
from bosw_lightning.datamodules.clouds import ModelNet40DataModule
from bosw_lightning.datamodules.options import DataOptions
from bosw_lightning.datamodules.sets import open_sets

CLOUDS = make_clouds(6, 40)
SYNSETS = ("03001627", "04379243")


def put(name, index=0):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    stretch = [1, 1, 1 + index / 4]  # so that no file is a copy of another
    if path.suffix.lower() in (".off", ".obj", ".stl"):
        trimesh.creation.box((1, 2, 3 + index)).export(path, path.suffix.lower()[1:])
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("data", data=CLOUDS * stretch, compression="gzip")
            file["label"] = np.arange(6, dtype=np.uint8)[:, None] % 2
    else:
        write_cloud(path, CLOUDS[index % 6] * stretch)


LAYOUTS = {
    "shapenet-pc15k": [
        f"{s}/{split}/{i}.npy" for s in SYNSETS for i, split in enumerate(["train", "train", "val", "test"])
    ],
    "shapenet-hdf5": ["train0.h5", "train1.h5", "val0.h5", "test0.h5"],
    "shapenet-meshes": [f"{s}/id{i}/models/model_normalized.obj" for s in SYNSETS for i in range(3)],
    "shapenet-ply": [f"{s}/id{i}.ply" for s in SYNSETS for i in range(3)],
    "modelnet-meshes": [f"{c}/{split}/{c}_{split}.off" for c in ("chair", "table") for split in ("train", "test")],
    "modelnet40-hdf5": ["ply_data_train0.h5", "ply_data_test0.h5"],
    "folder": ["a.PLY", "b.stl", "c.csv", "d.npy", "e.OFF"],
}
SPLITS = {
    "shapenet-pc15k": {"train": 4, "val": 2, "test": 2},
    "shapenet-hdf5": {"train": 12, "val": 6, "test": 6},
    "modelnet-meshes": {"train": 2, "test": 2},
    "modelnet40-hdf5": {"train": 6, "test": 6},
}


def lay_out(layout, root="set"):
    for index, name in enumerate(LAYOUTS[layout]):
        put(f"{root}/{name}", index)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_detected_and_trains_however_it_was_unzipped(layout):
    lay_out(layout, "my scäns/unzipped")
    for junk in (".DS_Store", "__MACOSX/unzipped/a.ply", "unzipped/._a.ply", "README.txt"):
        Path("my scäns", junk).parent.mkdir(parents=True, exist_ok=True)
        Path("my scäns", junk).write_bytes(b"\0\5\26\7")
    found = bosw_json("inspect", "my scäns")
    assert (found["layout"], found["skipped"]) == (layout, 0)
    assert found["splits"] == SPLITS.get(layout, {"train": len(LAYOUTS[layout])})
    bosw("train", *TINY, "--data.root=my scäns", "--trainer.max_steps=1", "--run_dir=run")
    assert summary("run")["metrics"]["val/sw2"] > 0


@pytest.mark.parametrize(
    "name, splits",
    [
        ("shapenet100.npz", {"train": 100}),
        ("modelnet40_h5", {"train": 1600, "test": 400}),
        ("ModelNet10", {"train": 40, "test": 20}),
        ("modelnet40_normal_resampled", None),
        ("ShapeNetCore.v2", {"train": 1}),
        ("formats", None),
    ],
)
def test_training_starts_on_the_real_layouts(real, name, splits):
    assert splits is None or bosw_json("inspect", real / name)["splits"] == splits
    bosw("train", *TINY, f"--data.root={real / name}", "--trainer.max_steps=1", "--run_dir=run")
    has_one_shape = splits == {"train": 1}  # which is trained on, so nothing is left to score
    assert ("val/sw2" in summary("run")["metrics"]) != has_one_shape
    assert summary("run")["metrics"]["train/loss" if has_one_shape else "val/sw2"] > 0


def test_modelnets_lists_give_the_splits_and_repeated_shards_count_once():
    lay_out("modelnet40-hdf5")
    shutil.copytree("set", "copy")
    shutil.move("copy", "set/train")
    Path("set/train_files.txt").write_text("data/modelnet40_ply_hdf5_2048/ply_data_train0.h5\n")
    Path("set/shape_names.txt").write_text("airplane\nbathtub\n")
    found = bosw_json("inspect", "set")
    assert found["splits"] == {"train": 6, "test": 6} and found["classes"] == {"airplane": 6, "bathtub": 6}
    Path("set/test_files.txt").write_text("ply_data_test1.h5\n")
    assert "lists ply_data_test1.h5, which is not there" in refusal("inspect", "set")


def test_the_modelnet40_preset_uses_its_own_splits():
    lay_out("modelnet40-hdf5", "data/modelnet40")
    data = ModelNet40DataModule()
    assert (data.sets.train.splits(), data.sets.test.clouds.splits()) == ({"train": 6}, {"test": 6})


def test_the_resampled_layout_follows_its_lists():
    Path("set/bed").mkdir(parents=True)
    for index in range(3):
        np.savetxt(f"set/bed/bed_000{index}.txt", np.hstack([CLOUDS[index]] * 2), delimiter=",")
    Path("set/modelnet40_train.txt").write_text("bed_0000\nbed_0002\n")
    Path("set/modelnet40_test.txt").write_text("bed_0001\n")
    sets = open_sets(DataOptions("set"))
    assert sets.train.layout == "modelnet-resampled" and len(sets.train) == 2
    np.testing.assert_allclose(sets.test.clouds[0], CLOUDS[1])


@pytest.mark.parametrize("category", ["chair", "Chair", "03001627", "3001627"])
def test_a_category_is_picked_by_name_or_synset(category):
    lay_out("shapenet-pc15k")
    assert open_sets(DataOptions("set", categories=category)).train.classes() == {"chair": 2}
    bosw("train", *TINY, "--data.root=set", "--data.categories", category, "--dry_run")
    assert "Did you mean 'chair'" in refusal("train", "--data.root=set", "--data.categories=chairs")


def test_modelnets_meshes_are_turned_to_y_up():
    lay_out("modelnet-meshes")
    sets = open_sets(DataOptions("set"))
    assert (
        np.ptp(
            sets.preprocessing.examples(sets.test.clouds, [0], sets.test.up_axis)[0].points[0].numpy(), axis=0
        ).argmax()
        == 1
    )


def test_alignment_undoes_a_pose_and_a_shared_scale_keeps_sizes():
    cloud = np.random.default_rng(0).exponential((3, 2, 1), (200, 3))
    np.save("set.npy", [cloud, 0.5 * cloud @ trimesh.transformations.euler_matrix(1, 2, 3)[:3, :3] + 7])
    sets = open_sets(DataOptions("set.npy", n_points=200, align=True, shared_scale=True))
    batch, frames = sets.preprocessing.examples(sets.train, [0, 1], "y")
    large, small = batch.points
    np.testing.assert_allclose(large, 2 * small, atol=1e-5)
    np.testing.assert_allclose(frames.restore(batch.points)[1], sets.train[1], atol=1e-5)


def test_the_cache_is_reused_and_notices_changes(tmp_path, monkeypatch):
    monkeypatch.setenv("BOSW_CACHE", str(tmp_path / "cache"))
    lay_out("folder")
    assert "Reading" in bosw("inspect", "set").err and "Reading" not in bosw("inspect", "set").err
    write_cloud(Path("set/a.PLY"), CLOUDS[5])
    Path("set/b.stl").unlink()
    sets = open_sets(DataOptions("set", eval_root="set"))
    assert len(sets.train) == 4
    np.testing.assert_allclose(sets.train[0], CLOUDS[5])


def test_one_broken_file_is_skipped_and_mostly_broken_is_an_error():
    lay_out("folder")
    Path("set/bad.off").write_text("OFF\n8 6 0\n")
    for _ in range(2):  # from the cache too
        err = bosw("inspect", "set").err
        assert "bad.off" in err and "skipped 1 of 6" in err
    for index in range(5):
        Path(f"set/empty{index}.ply").touch()
    assert "6 of 11 files cannot be read" in refusal("inspect", "set")


def test_a_prepared_file_is_the_same_dataset():
    lay_out("modelnet-meshes")
    write_cloud(Path("set/chair/train/survey.xyz"), CLOUDS[0].astype(float) + 5_648_000)
    bosw("prepare", "set", "-o", "set.h5")
    folder, prepared = (open_sets(DataOptions(root)) for root in ("set", "set.h5"))
    assert [entry[:3] for entry in folder.train.entries] == [entry[:3] for entry in prepared.train.entries]
    assert prepared.preprocessing.up_axis == "z"
    np.testing.assert_allclose(
        np.concatenate(list(folder.train)), np.concatenate(list(prepared.train)), atol=1e-6, rtol=0
    )
    np.testing.assert_allclose(prepared.train[1] - 5_648_000, CLOUDS[0], atol=1e-6)
    assert "exists" in refusal("prepare", "set", "-o", "set.h5")
    with h5py.File("set.h5", "r+") as file:
        file.attrs["format_version"] = 2
    assert "upgrade" in refusal("inspect", "set.h5")


def test_a_killed_preparation_is_not_taken_for_a_whole_one(tmp_path, monkeypatch):
    monkeypatch.setenv("BOSW_CACHE", str(tmp_path / "cache"))
    Path("set").mkdir()
    trimesh.creation.icosphere(4).export("ball.obj")
    for index in range(90):  # enough to be read by several processes
        shutil.copy("ball.obj", f"set/{index}.obj")
    job = subprocess.Popen([*BOSW, "prepare", "set", "-o", "set.h5"], stderr=subprocess.DEVNULL)
    while not list(tmp_path.glob("cache/datasets/*/.*.partial")):
        assert job.poll() is None
        time.sleep(0.01)
    job.kill()
    assert job.wait() == -signal.SIGKILL and not Path("set.h5").exists()
    assert bosw_json("prepare", "set", "-o", "set.h5")["clouds"] == 90
    assert not list(tmp_path.rglob("*.partial"))


def test_loader_workers_read_hdf5_as_the_main_process_does(monkeypatch):
    monkeypatch.setattr(
        "bosw_lightning.core.datasets.stacks._MOST_UNPACKED_BYTES", 0
    )  # as if it were too large to unpack
    lay_out("shapenet-hdf5")
    for workers in (0, 2):
        bosw("train", *TINY, "--data.root=set", f"--data.num_workers={workers}", f"--run_dir={workers}_workers")
    assert summary("0_workers") == summary("2_workers")


@pytest.mark.parametrize(
    "name, advice", [("set.zip", "Unpack set.zip"), ("set.zip.part", "Finish the download"), ("a.step", ".ply")]
)
def test_a_folder_without_clouds_says_what_to_do(name, advice):
    Path("set").mkdir()
    Path("set", name).touch()
    assert advice in refusal("inspect", "set")
