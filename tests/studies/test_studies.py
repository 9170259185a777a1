import csv
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, bosw, bosw_json, refusal, summary


def study(name, *flags):
    found = bosw_json("study", name, "--quick", "-o", "out", *flags)
    if "rows" in found:
        assert list(Path("out/figures").glob("*.png")) and list(Path("out/figures").glob("*.pdf"))
        assert "\\toprule" in Path("out/table.tex").read_text() and "| selector" in Path("out/table.md").read_text()
    return found


def values(column, **where):
    with open("out/results.csv", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if all(row[key] == str(value) for key, value in where.items())]
    assert rows
    return np.array([float(row[column]) for row in rows])


def test_landscapes():
    study("landscapes")
    best = {
        name: values("best", selector=name, landscape="quadratic", n_projections=20).mean() for name in ("bosw", "sw")
    }
    assert best["sw"] < best["bosw"] <= 3


def test_approximation():
    study("approximation")
    axial, random, bosw_ = (
        values("error", selector=name, n_projections=100).mean() for name in ("axial", "sw", "bosw")
    )
    assert values("reference_error").max() < axial < random / 20 < bosw_


def test_flow():
    study("flow")
    for fresh in ("rcqsw", "arbosw", "focus"):
        assert values("w2_squared", selector=fresh, step=100) < values("w2_squared", selector="gqsw", step=100)
    assert len(values("seconds", step=100)) == 21


def test_color():
    study("color")
    assert values("w2", selector="rcqsw") < values("w2", selector="cqsw")


def test_ablations():
    study("ablations")
    assert len(set(values("w2_squared", step=100))) == 5
    assert (
        0
        < values("relative_bias", selector="bosw:annealed=true", n_projections=100)
        < values("relative_bias", selector="bosw", n_projections=100)
    )


def test_autoencoder_one_cell_at_a_time():
    assert len(study("autoencoder", "--list_cells")["cells"]) == 3 and not Path("out").exists()
    assert [study("autoencoder", "--cell", cell)["computed"] for cell in (2, 0, 0)] == [1, 1, 0]
    assert study("autoencoder", "--gather")["rows"] == 6
    assert study("autoencoder")["computed"] == 1
    (run,) = Path("out/runs").glob("axial*")
    assert (
        values("sw2", selector="axial", epoch=3)
        == summary(run)["metrics"]["val/sw2"]
        < values("sw2", selector="axial", epoch=1)
    )
    table = Path("out/table.md").read_text(encoding="utf-8")
    assert "epoch 3: 100 × W₂ ↓" in table and "Each selector less sw" in table
    assert 0 < values("choosing_seconds", selector="abosw")[0] < values("step_seconds", selector="abosw")[0]
    assert not list(Path("out").rglob("*.ckpt"))
    assert "at most 2" in refusal("study", "autoencoder", "--quick", "-o", "out", "--cell=3")


def test_a_stopped_cell_names_only_options_that_a_study_takes():
    Path("brief.yaml").write_text("trainer: {max_time: {microseconds: 1}}")
    said = bosw("study", "autoencoder", "--quick", "-o", "out", "--config=brief.yaml", code=2).err
    assert "Stopped by --config's trainer.max_time" in said
    assert "run the same command again" in said


def test_selectors_of_one_seed_start_alike_and_see_the_same_batches():
    """Chamfer's loss uses no directions, so only weights or batches could set such runs apart."""
    Path("mine.yaml").write_text("model: {loss: chamfer, latent_dim: 16}")
    study("autoencoder", "--config=mine.yaml", "--epochs=1", "--selectors", "sw", "arbosw", "--seeds", "0", "1")
    assert values("sw2", selector="sw").tolist() == values("sw2", selector="arbosw").tolist()
    assert len(set(values("sw2"))) == 2


def test_a_selector_in_the_working_folder_joins_the_table_and_only_missing_cells_run(monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    shutil.copy(ROOT / "tests/programs/my_selectors.py", "my_file.py")
    assert study("flow", "--selectors", "sw", "abosw")["computed"] == 2
    assert study("flow", "--selectors", "ABOSW", "my_file.Mine", "my_file.Mine:oversample=2")["computed"] == 2
    assert all(f"| {name} |" in Path("out/table.md").read_text() for name in ("sw", "abosw", "my_file.Mine"))
    assert "my\\_file.Mine &" in Path("out/table.tex").read_text()
    next(Path("out/cells").glob("sw*")).write_text('{"cell"')
    assert study("flow", "--selectors", "sw", "abosw")["computed"] == 1
    assert "steps was 100" in refusal("study", "flow", "-o", "out")
    assert "holds the study 'flow'" in refusal("study", "landscapes", "-o", "out")


def test_a_cell_is_the_run_that_train_makes(clouds):
    for name, cloud in zip("ab", np.load(clouds)):
        np.save(name, cloud)
    study("flow", "--source=a.npy", "--target=b.npy", "--selectors=arbosw", "--seeds=4", "--n_projections=12")
    flags = ["--data.source=a.npy", "--data.target=b.npy", "--seed_everything=4", "--selector.n_projections=12"]
    bosw(
        "train",
        "--config=flow_arbosw.yaml",
        *flags,
        "--trainer.max_steps=100",
        "--wandb.mode=disabled",
        "--run_dir=run",
    )
    assert values("w2_squared", step=100) == summary("run")["metrics"]["flow/w2_squared"]


def test_a_study_logs_to_wandb():
    import wandb

    study("landscapes", "--selectors=sw", "--wandb=offline")
    wandb.teardown()
    assert list(Path("out/wandb").rglob("results*.table.json")) and list(Path("out/wandb").rglob("landscapes*.png"))


@pytest.mark.parametrize(
    "args, message",
    [
        (["flows"], "Did you mean 'flow'"),
        (["flow", "--selectors=abows"], "Did you mean 'abosw'"),
        (["flow", "--selectors=rbosw:beta"], "name:option=value"),
        (["flow", "--source=a.npy"], "both"),
        (["flow", "--epochs=3"], "does not use --epochs"),
        (["flow", "--gather"], "study.json is missing"),
        (["autoencoder", "--data=nowhere"], "--data: 'nowhere' does not exist"),
        (["autoencoder", "--batch_size=0"], "--batch_size must"),
    ],
)
def test_bad_input(args, message):
    assert message in refusal("study", *args, "-o", "out") and not Path("out").exists()


def test_the_losses_are_compared_at_equal_steps_and_the_study_goes_on():
    command = ["study", "losses", "--quick", "-o", "out", "--epochs=1"]
    assert bosw_json(*command, "--losses", "chamfer", "emd")["computed"] == 2
    assert bosw_json(*command)["computed"] == 2 and Path("out/figures/reconstructions_by_loss.png").exists()
    assert set(values("step")) == {8} and len(set(values("chamfer"))) == 4 and values("seconds").min() > 0
    assert "Did you mean 'chamfer'" in refusal(*command, "--losses", "chamfre")
