"""With no options, a number is right."""

import time
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import lightning
import pytest
import torch
from support import make_clouds, unit
from torch.utils.data import DataLoader

from bosw_lightning import GradientFlow, SlicedWassersteinLoss, earth_movers_distance, estimate_distance
from bosw_lightning.core.errors import without_warnings
from bosw_lightning.datamodules.batch import CloudBatch
from bosw_lightning.datamodules.clouds import PointCloudDataModule
from bosw_lightning.tasks.autoencoder import Autoencoder
from bosw_lightning.tasks.scoring import Numbering


def test_the_default_loss_is_unbiased_and_goes_on_with_a_stored_selector():
    x, y = torch.from_numpy(make_clouds(2, 300))
    loss = SlicedWassersteinLoss()
    assert float(loss(x, y)) == pytest.approx(estimate_distance(x, y).value, rel=0.01)
    stored = SlicedWassersteinLoss("abosw")
    value = stored(x, y)
    loss.load_state_dict(stored.state_dict())
    assert loss(x, y) == value


@pytest.mark.parametrize("scale, shift", [(1000, 0), (1e-3, 0), (1, 300)])
def test_a_flow_arrives_in_any_units_and_from_afar(scale, shift):
    source, target = scale * (unit(128, 3).double() + shift), scale * make_clouds(1, 128)[0].astype(float)
    flow = GradientFlow(source, target, n_projections=20, exact_every=0)
    lightning.Trainer(max_steps=500, logger=False, enable_checkpointing=False, accelerator="cpu").fit(flow)
    assert estimate_distance(flow.points, target).value < 0.01 * scale


def test_val_emd_is_w1(trained, clouds):
    data = PointCloudDataModule(clouds, n_points=48)
    model = Autoencoder.load_from_checkpoint(trained, exact_clouds=5).eval()
    (found,) = lightning.Trainer(logger=False, accelerator="cpu").validate(model, data, verbose=False)
    points = next(iter(data.val_dataloader())).points
    assert found["val/emd"] == pytest.approx(earth_movers_distance(model(points), points, tolerance=0).mean().item())
    assert found["val/emd"] < found["val/emd_of_w2"]


def test_a_samplers_padding_is_not_scored():
    numbers = []
    for rank in range(3):
        loader = DataLoader(torch.rand(7, 4, 3), 2, sampler=torch.utils.data.DistributedSampler(range(7), 3, rank))
        numbering = Numbering(types.SimpleNamespace(global_rank=rank, world_size=3, strategy=None), loader)
        numbers += [number for clouds in loader for number in numbering(CloudBatch(clouds))]
    assert sorted(numbers) == [-1, -1, *range(7)]


def test_warnings_stay_on_after_threads_have_held_them_back():
    def hold(_):
        with without_warnings():
            time.sleep(0.001)

    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(hold, range(40)))
    assert warnings.filters == before
