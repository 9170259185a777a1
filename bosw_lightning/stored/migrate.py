"""Turns what earlier releases stored into today's form, as it is read. No other file names an earlier version.

==========  =======================================================================================================
checkpoint  what the next version changed
==========  =======================================================================================================
1           the module's arguments, the scheduler and the precision are in the checkpoint
2           it names its task; points are chosen by their distance from the centre
3           the default selector and step size; ``val/emd`` is W1; it records the shapes that the run trained on
4           that record has each shape's size; the graph encoder has one rule for ties
==========  =======================================================================================================
"""

from pathlib import Path
from typing import Any

import torch
import yaml

CHECKPOINT_VERSION = 5

Checkpoint = dict[str, Any]

_PRECISIONS = {"None": "32-true", "32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}


def arithmetic_of(precision: object, clipping: object) -> dict[str, Any]:
    """As a checkpoint's settings record it, with one spelling for each choice."""
    return {
        "trainer.precision": _PRECISIONS.get(str(precision), str(precision)),
        "trainer.gradient_clip_algorithm": str(clipping or "norm").lower(),
    }


def _section(settings: dict[str, Any], name: str) -> dict[str, Any]:
    return {key.partition(".")[2]: value for key, value in settings.items() if key.startswith(f"{name}.")}


def _arguments_in(checkpoint: Checkpoint) -> dict[str, Any]:
    settings = checkpoint["settings"]
    selector = _section(settings, "selector")
    arguments = _section(settings, "model") | {"seed": settings.get("seed_everything", 0)}
    arguments["selector"] = selector.pop("name")
    arguments["n_projections"] = selector.pop("n_projections", 100)
    if "preprocessing" in checkpoint:
        arguments |= {key: checkpoint["preprocessing"][key] for key in ("n_points", "dim")}
    return arguments | {"selector_options": selector}


def _unrecord(checkpoint: Checkpoint, *keys: str) -> None:
    """A resumed run may differ from this checkpoint in these settings, since it cannot tell them."""
    checkpoint["unrecorded"] = [*checkpoint.get("unrecorded", ()), *keys]


def _from_version_1(checkpoint: Checkpoint, folder: Path | None) -> None:
    settings = checkpoint.get("settings", {})

    if settings.get("model.schedule") == "cosine":
        checkpoint["lr_schedulers"] = [{"last_epoch": checkpoint["global_step"]}]
    checkpoint.get("callbacks", {}).pop("Timer", None)
    try:
        trainer = yaml.safe_load((folder / "config.yaml").read_bytes() if folder else "")["trainer"]
        settings |= arithmetic_of(trainer["precision"], trainer["gradient_clip_algorithm"]) if settings else {}
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        _unrecord(checkpoint, *arithmetic_of(None, None))


def _from_version_2(checkpoint: Checkpoint, folder: Path | None) -> None:
    if "preprocessing" in checkpoint:
        task = "autoencoder"
    else:
        task = "color" if "n_colors" in checkpoint.get("hyper_parameters", {}) else "flow"
    checkpoint["task"] = checkpoint.get("settings", {}).get("task", task)
    checkpoint["best_score"] = checkpoint.pop("best_val_sw2", None)
    if checkpoint["task"] == "color":
        checkpoint["hyper_parameters"]["rules"] = 1


def _from_version_3(checkpoint: Checkpoint, folder: Path | None) -> None:
    settings = checkpoint.get("settings", {})
    if "preprocessing" in checkpoint:
        preprocessing = checkpoint["preprocessing"]
        preprocessing["seeded_order"] = preprocessing.pop("rules", 1) == 1
        if preprocessing["seeded_order"]:  # it validated on the test split, even beside a val split
            _unrecord(checkpoint, "data.evaluation_set")
    if checkpoint["task"] == "color" and checkpoint["hyper_parameters"].pop("rules", 2) == 1:
        _unrecord(checkpoint, "data.fingerprint", "data.n_colors")  # it knew its data by the palettes
    for key in ("data", "datamodule_hyper_parameters"):
        checkpoint.get(key, {}).pop("rules", None)

    then = {"selector.name": "abosw"} | ({"model.step_size": 0.01} if checkpoint["task"] == "flow" else {})
    checkpoint["kept_defaults"] = {key: value for key, value in then.items() if settings.get(key) == value}


def _from_version_4(checkpoint: Checkpoint, folder: Path | None) -> None:
    for name, signatures in checkpoint.get("shapes", {}).items():
        checkpoint["shapes"][name] = torch.nn.functional.pad(signatures, (0, 1), value=torch.nan)  # any size fits
    if checkpoint.get("hyper_parameters", {}).get("encoder") == "graph":
        checkpoint["state_dict"].pop("network.encoder._extra_state", None)  # how it broke ties


_UPGRADES = {1: _from_version_1, 2: _from_version_2, 3: _from_version_3, 4: _from_version_4}


def is_earlier(checkpoint: Checkpoint) -> bool:
    return checkpoint.get("format_version", CHECKPOINT_VERSION) < CHECKPOINT_VERSION


def migrated_checkpoint(checkpoint: Checkpoint, folder: Path | None) -> Checkpoint:
    """``folder`` is its run's, if it has one."""
    if "selector.name" in checkpoint.get("settings", {}):  # version 1 has the module's arguments only there
        checkpoint["hyper_parameters"] = _arguments_in(checkpoint) | checkpoint.get("hyper_parameters", {})
    for version in range(checkpoint["format_version"], CHECKPOINT_VERSION):
        _UPGRADES[version](checkpoint, folder)
    checkpoint["format_version"] = CHECKPOINT_VERSION
    return checkpoint


def migrated_config(values: dict[str, Any]) -> dict[str, Any]:
    """By dotted key. What ``data.rules`` chose is in the run's checkpoint."""
    return {key: value for key, value in values.items() if key != "data.rules"}


def migrated_metrics(row: dict[str, float]) -> dict[str, float]:
    """One row of ``metrics.csv``. Its ``val/emd`` was that of the plan of W2. It stays, and gets today's name too."""
    if {"val/emd", "val/w2", "val/sw2", "val/chamfer"} <= row.keys():
        return {"val/emd_of_w2": row["val/emd"]} | row
    return row


def migrated_study(settings: dict[str, Any]) -> dict[str, Any]:
    """``study.json``. A colour study with no ``rules``, or the first, knew its data by the palettes."""
    settings = dict(settings)
    if settings.pop("rules", 1) == 1 and settings.get("study") == "color" and "images" not in settings:
        settings.pop("data", None)
    elif settings.get("study") == "color" and "data" in settings:
        settings["images"] = settings.pop("data")
    return settings


def migrated_cell(row: dict[str, Any]) -> dict[str, Any]:
    """One row of a study's cell, as for ``metrics.csv``."""
    if "emd" in row and "emd_of_w2" not in row:
        return {"emd_of_w2" if name == "emd" else name: value for name, value in row.items()}
    return row
