import csv
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from support import SMALL, bosw, bosw_json, checkpoint, make_clouds, refusal, summary
from torch.utils.data import DataLoader, TensorDataset

from bosw_lightning import Classifier, load_model
from bosw_lightning.core.io import write_cloud

TRAIN = ["train", "--config=classify.yaml", *SMALL["classify"], "--data.root=set", "--run_dir=run"]


@pytest.fixture
def painted():
    """Both classes hold the very same shapes."""
    for at, cloud in enumerate(make_clouds(12, 48)):
        for name, color in {"red": [0.8, 0.1, 0.1], "blue": [0.1, 0.1, 0.8]}.items():
            write_cloud(Path(f"set/{name}/{'test' if at < 4 else 'train'}/{at}.ply"), cloud, np.tile(color, (48, 1)))


@pytest.mark.parametrize("encoder", ["graph", "pointnet"])
def test_colour_alone_tells_two_classes_apart(painted, encoder):
    longer = ["--trainer.max_steps=-1", "--trainer.max_epochs=25", "--model.latent_dim=32"]
    bosw(*TRAIN, *longer, "--data.features=colors", f"--model.encoder={encoder}")
    found = bosw_json("classify", "run", "set", "-o", "labels.csv")
    assert found["accuracy"] == summary("run")["metrics"]["val/accuracy"] == 1 and found["clouds"] == 8
    with open("labels.csv", encoding="utf-8-sig") as file:
        assert all(
            row["name"].startswith(row["class"]) and float(row["probability"]) > 0.5 for row in csv.DictReader(file)
        )
    assert Path("labels_confusion.png").is_file() and Path("run/figures/confusion.png").is_file()
    model = load_model("run")
    assert model.classes[model.classify("set/red/test/0.ply").argmax()] == "red"


def test_it_starts_from_an_autoencoders_encoder(painted, trained):
    flags = [flag for flag in TRAIN if "n_points" not in flag and "config" not in flag]
    bosw(*flags, "--task=classifier", f"--init_from={trained}", "--model.lr=1e-12")
    name = "network.encoder.widen.weight"
    torch.testing.assert_close(*(checkpoint(run)["state_dict"][name] for run in ("run", trained)))
    assert summary("run")["metrics"]["val/accuracy"] == 0.5
    assert "needs the task classifier" in refusal("classify", trained, "set")


def test_shapes_without_classes_are_refused(clouds):
    assert "has no class" in refusal(*TRAIN, f"--data.root={clouds}")


def test_accuracies_are_those_of_the_predictions():
    clouds, labels, model = torch.randn(11, 20, 3), torch.tensor([0] * 8 + [1, 1, 2]), Classifier(3, latent_dim=8)
    trainer = lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    (scores,) = trainer.test(model, loader := DataLoader(TensorDataset(clouds, labels), 4), verbose=False)
    hits = (torch.cat(trainer.predict(model, loader)).argmax(1) == labels).float()
    assert scores["test/accuracy"] == pytest.approx(hits.mean())
    assert scores["test/class_accuracy"] == pytest.approx(np.mean([hits[labels == own].mean() for own in range(3)]))


def test_shapes_on_their_side_get_a_question_and_are_never_turned_unasked():
    rng = np.random.default_rng(0)
    sizes = {"tall": [0.3, 1, 0.3], "flat": [1, 0.1, 1]}
    for number in range(48):
        name = list(sizes)[number % 2]
        write_cloud(Path(f"set/{name}/{number}.npy"), rng.random((64, 3)) * sizes[name])
    bosw(*TRAIN, "--trainer.max_steps=-1", "--trainer.max_epochs=12", "--model.encoder=pointnet")
    standing = rng.random((24, 64, 3)) * np.tile(list(sizes.values()), (12, 1))[:, None]
    lying = standing[..., [0, 2, 1]]
    np.save("standing.npy", standing)
    np.save("lying.npy", lying)
    assert bosw_json("classify", "run", "standing.npy")["up_axis"] == "y"
    assert "--up_axis z, or --up_axis y" in refusal("classify", "run", "lying.npy")
    assert bosw_json("classify", "run", "lying.npy", "--up_axis=y")["up_axis"] == "y"
    model = load_model("run")
    np.testing.assert_array_equal(model.classify(lying), model.classify(lying, "y"))
