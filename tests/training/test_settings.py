import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import ROOT, SMALL, TINY, assert_same_run, bosw, checkpoint, refusal, summary

from bosw_lightning.cli.train import parse

CONFIGS = sorted(path.name for pattern in ("ae_*", "flow_*", "color_*") for path in (ROOT / "configs").glob(pattern))


@pytest.mark.parametrize("config", CONFIGS)
def test_each_shipped_config_runs_its_demo(config):
    out, err = bosw("train", "--config", config, *SMALL[config.partition("_")[0]])
    (run,) = Path("runs").iterdir()
    assert "DEMO" in err and "DEMO" in out and str(run) in out
    assert summary(run)["demo"] is True and summary(run)["step"] == 3 and len(summary(run)["metrics"]) >= 3
    assert summary(run)["selector"] == yaml.safe_load((ROOT / "configs" / config).read_text())["selector"]["name"]
    assert list(run.glob("figures/*.png")) and checkpoint(run)["format_version"] == 5
    assert "bosw_lightning" not in (run / "config.yaml").read_text()


def test_the_spelt_out_recipe_is_the_default_but_for_its_selector():
    spelt_out = parse(["--config=ae_abosw.yaml", "--demo=false"]).values
    assert spelt_out == parse(["--demo=false", "--selector.name=abosw"]).values
    defaults = [parse([f"--task={task}"]).selector.name for task in ("autoencoder", "flow", "color")]
    assert defaults == ["axial", "focus", "rgqsw"]


def test_a_flag_wins_wherever_it_stands_and_later_configs_win():
    Path("ae_sw.yaml").write_text("selector: {name: axial, n_projections: 7}\nmodel: {lr: 1e-2}")
    settings = parse(["--selector.n_projections", "9", "--config", "ae_bosw", "--config", "ae_sw.yaml"])
    assert (settings.selector.name, settings.selector.n_projections, settings.model["lr"]) == ("axial", 9, 0.01)


def test_flags_edit_a_part_of_a_value_in_their_order():
    Path("mine.yaml").write_text("model: {encoder: graph, encoder_options: {width: 5}}")
    stopping = ["--trainer.callbacks+=EarlyStopping", "--trainer.callbacks.monitor=val/sw2"]
    flags = ["--model.encoder_options.k=3", *stopping, "--trainer.callbacks+=LearningRateMonitor", "--run_dir=007"]
    settings = parse(["--config=mine.yaml", *flags])
    assert settings.model["encoder_options"] == {"width": 5, "k": 3} and settings.values["run_dir"] == "007"
    assert settings.trainer["callbacks"][0].monitor == "val/sw2" and len(settings.trainer["callbacks"]) == 2


def test_quoted_numbers_and_letter_case_mean_the_same():
    Path("mine.yaml").write_text('format_version: "1"\ntask: Flow\nselector: {n_projections: "100"}')
    assert parse(["--config=mine.yaml"]).values == parse(["--task=flow"]).values


def test_a_runs_config_and_a_printed_one_repeat_the_run(clouds):
    command = ["train", *TINY, f"--data.root={clouds}", "--selector.name=rbosw"]
    bosw(*command, "--run_dir=first")
    Path("printed.yaml").write_text(bosw(*command, "--print_config").out)
    for config, run in (("first/config.yaml", "second"), ("printed.yaml", "third")):
        bosw("train", "--config", config, "--run_dir", run)
        assert_same_run("first", run)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows_reads_the_same(encoding):
    Path("mine.yaml").write_bytes("# résumé\r\ndata:\r\n  categories: 03001627\r\n".encode(encoding))
    assert parse(["--config=mine.yaml"]).data["categories"] == "03001627"


@pytest.mark.parametrize("variable", ["BOSW_DATA", "SLURM_JOB_ID", "TORCHELASTIC_RUN_ID"])
def test_a_job_never_falls_back_to_the_demo(variable, monkeypatch):
    monkeypatch.setenv(variable, "5")
    assert parse([]).values["demo"] is False and parse(["--demo", "true"]).values["demo"] is True


def test_the_default_roots_are_found(clouds):
    for name in ("shapenet", "modelnet40"):
        Path("data", name).mkdir(parents=True)
        np.save(f"data/{name}/all_of_it.npy", np.load(clouds)[slice(20) if name == "shapenet" else slice(20, 27)])
    err = bosw("train", *TINY, "--run_dir=run").err
    assert "on 20 clouds" in err and "on 7 of" in err and summary("run")["demo"] is False


def test_an_unused_option_gets_one_notice(clouds):
    err = bosw("train", *TINY, f"--data.root={clouds}", "--selector.name=sw", "--selector.beta=2").err
    assert err.count("does not use: beta") == 1


def test_a_users_selector_takes_its_options(clouds):
    options = json.dumps({"oversample": 2})
    bosw(
        "train",
        *TINY,
        f"--data.root={clouds}",
        "--selector.name=my_selectors.Mine",
        "--selector.options",
        options,
        "--run_dir=run",
    )
    assert checkpoint("run")["state_dict"]["loss._extra_state"]["slices"] == 10 * 8 * (24 + 12)


def test_a_dry_run_reports_and_writes_nothing(clouds):
    out = bosw(
        "train", *TINY, f"--data.root={clouds}", "--dry_run", "--run_dir=runs/long", "--trainer.max_epochs=400"
    ).out
    assert "for 2,000 steps" in out and "peak memory" in out and not Path("runs").exists()


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--selector.name=abows"], "Did you mean 'abosw'"),
        (["--selector.n_projections=0"], "n_projections"),
        (["--selector", "sw"], "--selector.name"),
        (["--data.root=nowhere"], "--data.root: 'nowhere' does not exist"),
        (["--data.root=flat.npy"], "shape"),
        (["--data.root=empty.npy"], "empty.npy: its array is empty"),
        (["--data.root=nan.npy"], "nan.npy: cloud 2 holds NaN"),
        (["--data.root=wide.npy"], "--data.columns"),
        (["--data.root=wide.npy", "--data.columns=all", "--selector.name=cqsw"], "only for 3-D"),
        (["--data.batchsize=4"], "Did you mean 'data.batch_size'"),
        (["--model.lr=fast"], "model.lr"),
        (["--model.lr=-1"], "--model.lr"),
        (["--trainer.accelerator=abacus"], "--trainer"),
        (["--trainer.max_epochs=0"], "cannot be 0"),
        (["--config=ae_abows.yaml"], "Did you mean 'ae_abosw.yaml'"),
        (["--config=tabs.yaml"], "tabs.yaml: line 2"),
        (["--config=twice.yaml"], "repeats the key 'model'"),
        (["--config=nested.yaml"], "cannot include"),
        (["--config=newer.yaml"], "upgrade"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_folder(flags, message):
    spoilt = np.ones((4, 9, 3))
    spoilt[2, 3, 1] = np.nan
    arrays = {
        "flat": np.ones(9),
        "empty": np.ones((4, 0, 3)),
        "nan": spoilt,
        "wide": np.random.default_rng(0).random((9, 20, 5)),
    }
    for name, array in arrays.items():
        np.save(name, array)
    texts = {
        "tabs": "model:\n\tlr: 1",
        "twice": "model: {}\nmodel: {}",
        "nested": "config: a.yaml",
        "newer": "format_version: 9",
    }
    for name, text in texts.items():
        Path(f"{name}.yaml").write_text(text)
    assert message in refusal("train", *TINY, *flags)
    assert not Path("runs").exists()


@pytest.mark.parametrize("flag", ["val_check_interval=100", "check_val_every_n_epoch=0", "limit_val_batches=0.01"])
def test_a_trainer_option_that_does_not_fit_the_data_is_named(clouds, flag):
    assert flag.partition("=")[0] in refusal("train", *TINY, f"--data.root={clouds}", f"--trainer.{flag}")


@pytest.mark.parametrize(
    "key, text", [("wandb.mode", "off"), ("run_dir", "007"), ("trainer.max_time", "12:30:00"), ("wandb.name", "1e3")]
)
def test_text_that_yaml_takes_for_something_else_gets_the_hint_to_quote_it(key, text):
    Path("mine.yaml").write_text(f"{key}: {text}")
    assert f'Put it in quotes: "{text}"' in refusal("train", "--config=mine.yaml")


def test_lightnings_words_do_what_was_meant_or_give_our_way(clouds):
    assert "1 step(s) ran" in bosw("train", "fit", *TINY, f"--data.root={clouds}", "--trainer.fast_dev_run").out
    assert not list(Path().iterdir())
    assert "bosw evaluate" in refusal("train", "test", "--config=ae_sw.yaml")
    assert "--init_from" in refusal("train", "fit", "--ckpt_path", "last.ckpt")


def test_a_selectors_options_may_be_named_as_the_losss_own(clouds):
    flags = ["--selector.name=my_selectors.Seeded", '--selector.options={"seed": 5, "reduction": "max"}']
    bosw("train", *TINY, f"--data.root={clouds}", *flags, "--run_dir=run")
    assert checkpoint("run")["state_dict"]["loss._extra_state"]["selector"] == {
        "oversample": 4,
        "seed": 5,
        "reduction": "max",
    }
