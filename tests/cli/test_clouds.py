import json
import sys
from pathlib import Path

import numpy as np
import pytest
from support import bosw, bosw_json, make_clouds, process, refusal

from bosw_lightning import earth_movers_distance
from bosw_lightning.core.io import read_shape, write_cloud


@pytest.fixture(autouse=True)
def _pair(_isolated):
    for name, cloud in zip(("a.ply", "b.csv"), make_clouds(2, 150)):
        write_cloud(Path(name), cloud)


@pytest.mark.parametrize("suffix", [".xyz", ".ply", ".npy"])
def test_survey_clouds_a_centimetre_apart(suffix):
    cloud = 50 * np.random.default_rng(0).random((500, 3)) + [665_000, 5_648_000, 230]
    write_cloud(Path(f"before{suffix}"), cloud)
    write_cloud(Path(f"after{suffix}"), cloud + [0, 0.01, 0])
    found = bosw_json("distance", f"before{suffix}", f"after{suffix}", "--exact")
    assert found["sliced_wasserstein"] == pytest.approx(0.01 / 3**0.5, rel=1e-3)
    assert found["wasserstein"] == pytest.approx(0.01)


def test_an_error_bar_comes_only_with_an_unbiased_selector():
    best, random, fixed = (
        bosw_json("distance", "a.ply", "b.csv", *flags) for flags in ([], ["--selector=SW"], ["--selector=cqsw"])
    )
    assert 0 < 20 * best["standard_error"] < random["standard_error"]
    assert fixed["standard_error"] is None and fixed["wasserstein"] is None
    assert "±" in bosw("distance", "a.ply", "b.csv").out


def test_morph_writes_the_landed_cloud_and_overwrites_nothing():
    found = bosw_json("morph", "a.ply", "b.csv", "-o", "out/moved.xyz")
    assert found["sliced_wasserstein"] < 1e-6 and found["slices"] <= 25_000
    assert (
        100 * float(earth_movers_distance(read_shape("out/moved.xyz").points, read_shape("b.csv").points, p=2)) ** 2
        < 1e-6
    )
    assert "--overwrite" in refusal("morph", "a.ply", "b.csv", "-o", "out/moved.xyz")
    assert "also an input" in refusal("morph", "a.ply", "b.csv", "-o", "./a.ply", "--overwrite")


@pytest.mark.parametrize(
    "args, message",
    [
        (["distanse"], "Did you mean 'distance'"),
        (["distance", "a.ply"], "required"),
        (["distance", "a.ply", "c.ply"], "c.ply: no such file"),
        (["distance", "a.ply", "flat.npy"], "flat.npy have 2"),
        (["distance", "flat.npy", "flat.npy", "--selector=sqsw"], "only for 3-D"),
        (["distance", "a.ply", "b.csv", "--selector=axail"], "Did you mean 'axial'"),
        (["distance", "a.ply", "b.csv", "--n_projections=0"], "n_projections"),
        (["distance", "a.ply", "b.csv", "--p=0.5"], "p must"),
        (["distance", "a.ply", "b.csv", "--p=nan"], "p must"),
        (["distance", "a.ply", "b.csv", "--seed=-1"], "seed"),
        (["morph", "a.ply", "b.csv", "-o", "c.las"], "c.las"),
        (["morph", "a.ply", "b.csv", "-o", "a.ply/c.npy"], "cannot write"),
    ],
)
def test_bad_input(args, message):
    np.save("flat.npy", np.ones((5, 2)))
    assert message in refusal(*args)


def loaded_by(*args):
    code = "import json, sys, bosw_lightning.cli as cli\ntry: cli.main()\nfinally: print(json.dumps([*sys.modules]))"
    return set(json.loads(process(sys.executable, "-c", code, *args).out.splitlines()[-1]))


@pytest.mark.parametrize("args", [["--help"], ["study", "--help"], ["distance", "--help"], ["inspect", "a.ply"]])
def test_help_and_inspect_import_no_torch(args):
    assert "torch" not in loaded_by(*args)


def test_distance_imports_no_lightning_and_compiles_only_once(monkeypatch):
    assert not {"lightning", "wandb", "ot"} & loaded_by("distance", "a.ply", "b.csv")
    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    out = process(sys.executable, "-m", "bosw_lightning", "distance", "a.ply", "b.csv").out
    assert "data loaded" in out and "data saved" not in out
