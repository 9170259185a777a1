"""Reads a checkpoint safely: tensors and plain values only, and only if every byte is as it was written."""

import contextlib
import pickle
import zipfile
from pathlib import Path
from typing import IO, NamedTuple

import torch

from bosw_lightning.core.errors import BoswError, log, require_version, without_warnings

from .migrate import CHECKPOINT_VERSION, Checkpoint, migrated_checkpoint

LAST = "last.ckpt"
PREVIOUS = "previous.ckpt"
BEST = "best.ckpt"


class Damaged(BoswError):
    """A file that was cut short or altered. An earlier one may still be whole."""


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
            with without_warnings():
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
    return migrated_checkpoint(checkpoint, path.parent.parent if isinstance(path, Path) else None)


class Stored(NamedTuple):
    path: Path
    checkpoint: Checkpoint


def newest_checkpoint(folder: Path) -> Stored | None:
    """The last whole checkpoint in a run's ``checkpoints`` folder; None if none was ever written."""
    last = folder / LAST
    previous = folder / PREVIOUS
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
    if newest := newest_checkpoint(path / "checkpoints") or newest_checkpoint(path):
        return newest
    raise BoswError(f"{path} has no checkpoints/{LAST}. Name a run's folder, or a checkpoint file.")
