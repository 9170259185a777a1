from pathlib import Path

import numpy as np
import pytest
import torch
from support import make_clouds, unit

from bosw_lightning import CloudBatch, PointCloudDataModule, ShapeNetDataModule
from bosw_lightning.core.io import write_cloud
from bosw_lightning.datamodules.batch import target_of
from bosw_lightning.datamodules.depth_view import DepthView
from bosw_lightning.datamodules.transforms import Request

AUGMENTED = {"rotate": True, "stretch": 0.2, "jitter": 0.01}


@pytest.fixture
def ragged():
    for at, cloud in enumerate(make_clouds(9, 60)):
        write_cloud(Path(f"set/{at}.npy"), cloud[: (20, 32, 60)[at % 3]].astype(float) + 1000 * at)
    return "set"


def batch_of(root, request, kept=True, device="cpu", **options):
    data = PointCloudDataModule(root, eval_root=root, n_points=32, **options)
    batches = data.train_dataloader().dataset
    batches.device, batches.kept = torch.device(device), batches.kept if kept else None
    return next(batches.finish(iter([batches[request]])))


def test_a_batch_is_normalised_and_uses_each_point_once_before_any_twice(ragged):
    first, second = (batch_of(ragged, Request(epoch, 0, np.arange(9)), up_axis="z") for epoch in range(2))
    for at, cloud in enumerate(first.points.numpy()):
        plain = np.load(f"set/{at}.npy")
        plain = (plain - plain.mean(0))[:, [0, 2, 1]] * [1, 1, -1]
        gaps = np.linalg.norm(cloud[:, None] - plain / np.linalg.norm(plain, axis=1).max(), axis=2)
        uses = np.bincount(gaps.argmin(1), minlength=len(plain))
        assert gaps.min(1).max() < 1e-5 and np.ptp(uses) <= 1
    assert not torch.equal(first.points[2], second.points[2])


@pytest.mark.parametrize("options", [{}, AUGMENTED, AUGMENTED | {"crop": 0.4, "align": True}])
def test_a_batch_is_the_same_from_disk_from_memory_and_over_ranks(ragged, options):
    request = Request(3, 1, np.array([8, 1, 3, 4]))
    whole, streamed = (batch_of(ragged, request, kept, **options) for kept in (True, False))
    torch.testing.assert_close(whole, streamed, rtol=0, atol=0)
    second = batch_of(ragged, request._replace(rank=1, ranks=2), **options)
    torch.testing.assert_close(target_of(second), target_of(whole)[1::2])


def test_a_batch_on_a_device_reads_nothing_back(ragged):
    assert batch_of(ragged, Request(0, 0, np.arange(4)), False, "meta", crop=0.3, **AUGMENTED).points.is_meta


def test_each_augmentation_does_what_it_says(clouds):
    request = Request(0, 0, np.arange(40))
    plain, turned, stretched, noisy = (
        batch_of(clouds, request, **dict(item)).points for item in ([], *zip(AUGMENTED.items()))
    )
    sizes = [batch.norm(dim=2).amax(1) for batch in (plain, turned)]
    assert sizes[1].max() <= 1 + 1e-6 and (turned[..., 0] - plain[..., 0]).abs().mean() > 0.1
    torch.testing.assert_close(turned[..., 1], plain[..., 1])
    ratios = stretched.norm(dim=1) / plain.norm(dim=1)
    assert 0.66 < ratios.min() < 0.85 and 1.15 < ratios.max() <= 1.2 and stretched.abs().max() <= 1
    assert (noisy - plain).std() == pytest.approx(0.01, rel=0.05)


def test_a_crop_takes_one_side_and_the_frame_comes_from_what_is_left(clouds):
    data = PointCloudDataModule(clouds, n_points=48, batch_size=42, crop=0.4)
    for loader in (data.train_dataloader(), data.val_dataloader()):
        partial, whole, *_ = next(iter(loader))
        assert partial.shape[1] == 29 and whole.shape[1] == 48 and partial.mean(1).abs().max() < 1e-6
        torch.testing.assert_close(partial.norm(dim=2).amax(1), torch.full((len(partial),), 0.6 / 1.4))
        assert (partial[:, :, None] - whole[:, None]).norm(dim=3).amin(2).max() < 1e-6 and whole.mean(1).norm(
            dim=1
        ).mean() > 0.05


def test_loaders_need_no_trainer_and_each_pass_is_an_epoch(clouds):
    data = PointCloudDataModule(clouds, n_points=48, batch_size=6)
    loader = data.train_dataloader()
    first, second = (torch.cat([batch.points for batch in loader])[:, 0, 0] for _ in range(2))
    assert len(first) == 42 and not torch.equal(first, second)
    torch.testing.assert_close(first.sort().values, second.sort().values)


def test_a_set_that_is_overwritten_is_never_read_in_silence():
    np.save("set.npy", make_clouds(12, 32))
    kept, streamed = (PointCloudDataModule("set.npy", n_points=32, batch_size=4, num_workers=n) for n in (0, 1))
    loaders = kept.train_dataloader(), streamed.train_dataloader()
    before = next(iter(kept.train_dataloader()))
    np.save("set.npy", make_clouds(12, 32)[::-1])
    assert torch.equal(next(iter(loaders[0])).points, before.points)
    with pytest.raises(ValueError, match="^[^\n]*set.npy was changed or deleted[^\n]*$"):
        next(iter(loaders[1]))


def painted_sphere(path, color, points=40):
    """Its normals equal its points."""
    normals = unit(points // 2, 3).numpy()
    normals = np.concatenate([normals, -normals])
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    rows = np.column_stack([3 * normals + 10, np.tile(color, (points, 1)), normals])
    np.savetxt(path, rows, header="x y z red green blue nx ny nz")


def test_normals_turn_with_the_points_and_colours_run_to_one():
    for at in range(4):
        painted_sphere(f"set/{'ab'[at % 2]}/{at}.txt", [255, 51 * (at % 2), 0])
    options = {"features": "normals,colors", "labels": True, "rotate": True, "mirror": True, "up_axis": "z"}
    batch = batch_of("set", Request(0, 0, np.arange(4)), **options)
    torch.testing.assert_close(batch.features[..., :3], torch.nn.functional.normalize(batch.points, dim=2))
    torch.testing.assert_close(batch.features[:, 0, 3:], torch.tensor([[1, 0.2 * own, 0] for own in batch.label]))
    with pytest.raises(ValueError, match="look like colours"):
        PointCloudDataModule("set", columns="all").setup()


def test_a_feature_that_the_files_lack_is_an_error(ragged):
    with pytest.raises(ValueError, match="no colors"):
        PointCloudDataModule(ragged, features="colors").setup()


def test_own_transforms_follow_ours_in_training_only(clouds):
    def doubled(batch, generator):
        return batch._replace(points=2 * batch.points)

    data = PointCloudDataModule(clouds, n_points=48, batch_size=4, transforms=[doubled])
    radii = [
        next(iter(own)).points.norm(dim=2).max().item() for own in (data.train_dataloader(), data.val_dataloader())
    ]
    assert radii == pytest.approx([2, 1])


def test_a_dense_cloud_gives_other_points_in_each_epoch_and_one_pose_in_any_order():
    cloud = make_clouds(1, 30_000)[0] * [1, 0.7, 0.4] + 0.3 * make_clouds(1, 30_000)[0] ** 2
    for at, order in enumerate((cloud, cloud[::-1])):
        write_cloud(Path(f"set/{at}.npy"), order)
    data = PointCloudDataModule("set", eval_root="set", n_points=2048, align=True)
    loader = data.train_dataloader()
    assert len(torch.cat([next(iter(loader)).points[0, :, 0] for _ in range(3)]).unique()) > 3000
    first, second = data.sets.preprocessing.examples(data.sets.train, [0, 1], "y")[0].points
    torch.testing.assert_close(first, second, atol=1e-4, rtol=0)


def test_validation_takes_val_and_testing_test_whatever_else_is_installed(monkeypatch):
    for split, count in {"train": 4, "val": 2, "test": 3}.items():
        write_cloud(Path(f"set/{split}.npy"), np.random.default_rng(count).random((count, 20, 3)))
    write_cloud(Path("installed/modelnet40/test.npy"), make_clouds(7, 20))
    monkeypatch.setenv("BOSW_DATA", "installed")
    data = ShapeNetDataModule("set", n_points=20)
    assert [len(loader.dataset) for loader in (data.val_dataloader(), data.test_dataloader())] == [2, 3]


def test_a_depth_view_of_a_ball_shows_its_near_side():
    balls, indices = unit(40, 2048, 3), torch.arange(40)
    seen = DepthView(256)(CloudBatch(balls, index=indices), None)
    assert seen.points.shape == (40, 256, 3) and seen.target.norm(dim=2).sub(1).abs().max() < 1e-5
    assert (seen.points[..., 2] > 0).float().mean(1).median() > 0.97
    assert 0 < (seen.points.norm(dim=2) - 1).abs().median() < 0.01
