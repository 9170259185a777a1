"""Reads a checkpoint safely: tensors and plain values only, and only if every byte is as it was written."""

import contextlib
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any, NamedTuple

import torch

from bosw_lightning.core.errors import BoswError, log, require_version

CHECKPOINT_VERSION = 3
LAST, PREVIOUS, BEST = "last.ckpt", "previous.ckpt", "best.ckpt"


class Damaged(BoswError):
    """A file that was cut short or altered. An earlier one may still be whole."""


Checkpoint = dict[str, Any]


def read_checkpoint(path: Path | IO[bytes]) -> Checkpoint:
    """In the newest format, whichever it was written in."""
    refusal = BoswError(
        f"{path} holds a pickled Python object, which could run code, so it is refused. Use one that bosw wrote."
    )
    try:
        with path.open("rb") if isinstance(path, Path) else contextlib.nullcontext(path) as file:
            if file.read(2) in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
                raise refusal
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:  # torch.load would not notice a flipped bit
                    raise zipfile.BadZipFile
            file.seek(0)
            with warnings.catch_warnings(action="ignore"):
                checkpoint = torch.load(file, map_location="cpu", weights_only=True)
    except BoswError:
        raise
    except pickle.UnpicklingError:
        raise refusal from None
    except PermissionError:
        raise BoswError(f"{path}: permission denied. Make it readable.") from None
    except Exception as error:
        state = "damaged, or is no checkpoint" if not isinstance(path, Path) or path.exists() else "missing"
        raise Damaged(f"{path} is {state}.") from error
    if not isinstance(checkpoint, dict) or not {"state_dict", "format_version"} <= checkpoint.keys():
        raise BoswError(f"{path} is not a checkpoint of a bosw run. Name a run's folder, or one of its checkpoints.")
    require_version(path, checkpoint.get("format_version"), CHECKPOINT_VERSION)
    if "selector.name" in checkpoint.get("settings", {}):  # version 1 has the module's arguments only there
        checkpoint["hyper_parameters"] = _arguments_in(checkpoint) | checkpoint.get("hyper_parameters", {})
    for version in range(checkpoint["format_version"], CHECKPOINT_VERSION):
        _UPGRADES[version](checkpoint)
    return checkpoint


def _from_version_1(checkpoint: Checkpoint) -> None:
    """Its schedule has no scheduler, and its time limit is a callback."""
    if checkpoint.get("settings", {}).get("model.schedule") == "cosine":
        checkpoint["lr_schedulers"] = [{"last_epoch": checkpoint["global_step"]}]
    checkpoint.get("callbacks", {}).pop("Timer", None)


def _from_version_2(checkpoint: Checkpoint) -> None:
    """It does not name its task, and its best score is always val/sw2."""
    flow = "color" if "n_colors" in checkpoint.get("hyper_parameters", {}) else "flow"
    checkpoint["task"] = checkpoint.get("settings", {}).get(
        "task", "autoencoder" if "preprocessing" in checkpoint else flow
    )
    if checkpoint["task"] == "color":
        checkpoint["hyper_parameters"]["rules"] = 1
    checkpoint["best_score"] = checkpoint.pop("best_val_sw2", None)


_UPGRADES = {1: _from_version_1, 2: _from_version_2}


def _arguments_in(checkpoint: Checkpoint) -> dict[str, Any]:
    settings = checkpoint["settings"]

    def section(name: str) -> dict[str, Any]:
        return {key.partition(".")[2]: value for key, value in settings.items() if key.startswith(f"{name}.")}

    selector, arguments = section("selector"), section("model") | {"seed": settings.get("seed_everything", 0)}
    arguments |= {"selector": selector.pop("name", "abosw"), "n_projections": selector.pop("n_projections", 100)}
    arguments |= {key: checkpoint["preprocessing"][key] for key in ("n_points", "dim") if "preprocessing" in checkpoint}
    return arguments | {"selector_options": selector}


class Stored(NamedTuple):
    path: Path
    checkpoint: Checkpoint


def newest_checkpoint(folder: Path) -> Stored | None:
    """The last whole checkpoint in a run's ``checkpoints`` folder; None if none was ever written."""
    last, previous = folder / LAST, folder / PREVIOUS
    if not last.exists() and not previous.exists():
        return None
    try:
        return Stored(last, read_checkpoint(last))
    except Damaged as fault:
        try:
            checkpoint = read_checkpoint(previous)
        except Damaged as second:
            raise BoswError(f"{fault} {second} Copy a whole checkpoint to {LAST}, or start in a new folder.") from None
        log.warning(f"{fault} Falling back to {PREVIOUS}, from step {checkpoint['global_step']}.")
        return Stored(previous, checkpoint)


def open_run(path: Path) -> Stored:
    """The last checkpoint of a run's folder, or one checkpoint file."""
    if not path.is_dir():
        try:
            return Stored(path, read_checkpoint(path))
        except Damaged as error:
            raise BoswError(f"{error} Name a run's folder, or a whole checkpoint file.") from None
    if found := newest_checkpoint(path / "checkpoints") or newest_checkpoint(path):
        return found
    raise BoswError(f"{path} has no checkpoints/{LAST}. Name a run's folder, or a checkpoint file.")
