"""What each format version stored still opens, whole.

An archive holds files as a release wrote them, on generated shapes, and the results that they gave. Never make one
again: add another. So that it packs well, the autoencoder's larger tensors were filled with a repeating pattern.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from support import bosw, bosw_json, rows_of, summary

from bosw_lightning import SlicedWassersteinLoss, load_model
from bosw_lightning.core.datasets.opening import open_dataset
from bosw_lightning.core.datasets.prepare import Sampling


@pytest.fixture(autouse=True, params=sorted(Path(__file__).parent.glob("*.zip")), ids=lambda path: path.stem)
def expected(request, _isolated):
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall()
    return dict(np.load("expected.npz"))


def test_a_model_gives_the_same_codes_and_shapes(expected):
    model, clouds = load_model("autoencoder"), np.load("clouds.npy")[:3]
    np.testing.assert_allclose(model.encode(clouds), expected["codes"], atol=1e-5)
    np.testing.assert_allclose(model.reconstruct(clouds), expected["rebuilt"], atol=1e-5)


def test_an_autoencoder_goes_on_from_its_config_and_checkpoint():
    before = rows_of("autoencoder/metrics.csv")
    err = bosw("train", "--config=autoencoder/config.yaml", "--run_dir=autoencoder", "--trainer.max_epochs=3").err
    assert "from step 4" in err and summary("autoencoder")["step"] == 6
    assert all(old.items() <= new.items() for old, new in zip(before, rows_of("autoencoder/metrics.csv")))


def test_a_flow_keeps_the_defaults_that_it_began_with():
    config = yaml.safe_load(Path("flow/config.yaml").read_text())
    if config["selector"]["name"] == "abosw":
        del config["selector"]["name"]
    del config["model"]["step_size"]
    Path("bare.yaml").write_text(yaml.safe_dump(config))
    for steps in (12, 14):
        bosw("train", "--config=bare.yaml", "--run_dir=flow", f"--trainer.max_steps={steps}")
    assert summary("flow")["step"] == 14


def test_a_flow_goes_on_to_the_same_points(expected):
    """Version 1's selector is `focus`, which fits its directions to its own last costs. Within ten steps that turns
    one rounding into 7e-3, even between two back ends of one release. So it is held to where release 0.4 has it after
    three steps, and far more closely. That release reaches the archive's own points bit for bit.
    """
    steps, points, tolerance = 20, expected["flow"], 2e-3
    if yaml.safe_load(Path("flow/config.yaml").read_text())["selector"]["name"] == "focus":
        steps, points, tolerance = 13, np.load(Path(__file__).with_name("version1-flow-at-13.npy")), 1e-5
    err = bosw("train", "--config=flow/config.yaml", "--run_dir=flow", f"--trainer.max_steps={steps}").err
    assert "from step 10" in err
    np.testing.assert_allclose(np.load("flow/final.npy"), points, atol=tolerance)


def test_a_loss_keeps_its_directions(expected):
    loss = SlicedWassersteinLoss("rbosw", 12, refresh_every=5)
    loss.load_state_dict(torch.load("loss.pt", weights_only=True))
    loss(torch.rand(9, 3), torch.rand(7, 3))
    np.testing.assert_array_equal(loss.directions, expected["directions"])


def test_a_prepared_dataset_keeps_its_names_classes_splits_and_points():
    prepared = open_dataset(Path("prepared.h5"), Sampling(32))
    assert prepared.splits() == {"train": 2, "test": 2} and prepared.classes() == {"a": 2, "b": 2}
    for entry, cloud in zip(prepared.entries, prepared):
        index = int(Path(entry.name).stem)
        np.testing.assert_allclose(
            cloud - [665000, 5648000, 230], np.load("clouds.npy")[index, : 20 + index], atol=1e-6
        )


def test_a_study_computes_only_the_new_cell():
    found = bosw_json("study", "landscapes", "-o=study", "--selectors", "bosw", "sw", "--seeds=0", "--n_projections=5")
    assert (found["computed"], found["rows"]) == (1, 6)
