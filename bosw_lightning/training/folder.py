"""A run's folder: its name, its lock, and its checkpoints."""

import contextlib
import errno
import io
import json
import os
import re
import shutil
import sys
import time
import uuid
from pathlib import Path
from typing import IO, Any

import torch
import yaml

from bosw_lightning.core.errors import BoswError, log, option
from bosw_lightning.core.storage import PARTIAL, RUN_FILES, RUN_MARK, atomic, is_run_folder, write_text
from bosw_lightning.stored.checkpoints import LAST, PREVIOUS, Stored, newest_checkpoint

from .cluster import PARENT_FOLDER


def scheduled_folder() -> Path | None:
    """A scheduler's job gets a name that comes out the same on every rank, and again after a requeue."""
    env = os.environ
    if "WANDB_SWEEP_ID" in env and "WANDB_RUN_ID" in env:  # an agent's trials share a job, and each keeps its id
        return Path("runs", re.sub(r"[^\w-]", "_", f"sweep-{env['WANDB_SWEEP_ID']}-{env['WANDB_RUN_ID']}"))
    if "SLURM_ARRAY_JOB_ID" in env and "SLURM_ARRAY_TASK_ID" in env:
        return Path("runs", f"slurm-{env['SLURM_ARRAY_JOB_ID']}_{env['SLURM_ARRAY_TASK_ID']}")
    return Path("runs", f"slurm-{env['SLURM_JOB_ID']}") if "SLURM_JOB_ID" in env else None


def named_folder(run_dir: str | None) -> Path | None:
    """The run's folder, unless it is to be a new one."""
    name = os.environ.get(PARENT_FOLDER) or run_dir
    return Path(str(name)).expanduser() if name else scheduled_folder()


def new_folder(task: str, selector: str) -> Path:
    if "TORCHELASTIC_RUN_ID" in os.environ:
        raise BoswError(f"under torchrun, every process must be told the same folder. Add {option('run_dir')}.")
    name = re.sub(r"[^\w.-]", "", f"{task}-{selector}".lower().rstrip("-"))
    return Path("runs", f"{name}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}")


def _lock(file: IO[bytes]) -> None:
    """A lock that dies with this process. Unlike flock's, it is not inherited by loader workers."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoints = path / "checkpoints"
        self._lock_file: IO[bytes] | None = None
        self._made: list[Path] = []
        self._last_is_whole = True

    def claim(self) -> None:
        """Create the folder and lock it. One that holds someone else's files under our names is refused."""
        try:
            taken = [name for name in RUN_FILES if (self.path / name).exists()]
            if taken and not is_run_folder(self.path):
                raise BoswError(
                    f"{self.path} is not a run's folder, and its {taken[0]} would be overwritten. "
                    f"Use a new {option('run_dir')}."
                )
            self._made = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock_file = (self.path / ".lock").open("ab")
        except OSError as error:
            raise BoswError(
                f"cannot use {self.path} as the run's folder: {error.strerror}. Give another {option('run_dir')}."
            ) from error
        try:
            _lock(self._lock_file)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                self._made = []
                raise BoswError(
                    f"{self.path} is locked: another process is training in it. Wait, or use a new {option('run_dir')}."
                ) from None
            log.warning(f"{self.path} is on a file system without locks. Start only one job in it.")

    def _is_own(self) -> bool:
        with contextlib.suppress(OSError):
            return bool(
                self._lock_file and os.path.samestat(os.fstat(self._lock_file.fileno()), (self.path / ".lock").stat())
            )
        return False

    def require_own(self) -> None:
        """Call this before each write. A folder of the same name that was made since is another job's."""
        if not self._is_own():
            raise BoswError(
                f"{self.path} was deleted, moved or replaced during the run, so this job writes nothing more there. "
                "Leave a run's folder in place while it trains."
            )

    def release(self) -> None:
        """Unlock. A folder that was made for a run which never began goes again."""
        is_own = self._is_own()
        if self._lock_file:
            self._lock_file.close()
        with contextlib.suppress(OSError):
            if self._made and is_own and os.listdir(self.path) == [".lock"]:
                (self.path / ".lock").unlink()
                for folder in self._made:
                    folder.rmdir()

    def resume_point(self) -> Stored | None:
        newest = newest_checkpoint(self.checkpoints)
        if newest is None and self.summary().get("step"):
            raise BoswError(
                f"{self.path} holds results but no checkpoints/{LAST} to go on from. Use a new {option('run_dir')}."
            )
        self._last_is_whole = newest is None or newest.path.name == LAST
        return newest

    def summary(self) -> dict[str, Any]:
        with contextlib.suppress(OSError, ValueError, TypeError):
            return dict(json.loads((self.path / "summary.json").read_text(encoding="utf-8")))
        return {}

    def begin(self, values: dict[str, Any]) -> None:
        self.require_own()
        for folder in (self.path, self.checkpoints, self.path / "figures"):
            for leftover in folder.glob(f".*{PARTIAL}"):  # of a write that was killed
                leftover.unlink(missing_ok=True)
        write_text(
            self.path / "config.yaml", f"{RUN_MARK}\n{yaml.safe_dump(values, sort_keys=False, allow_unicode=True)}"
        )

    def save(self, checkpoint: dict[str, Any], also: list[str]) -> None:
        """Write ``last.ckpt``, and copies under the names in ``also``. At every moment a whole checkpoint exists."""
        data = io.BytesIO()
        torch.save(checkpoint, data)
        data.seek(0)
        if pickled := torch.serialization.get_unsafe_globals_in_checkpoint(data):
            raise BoswError(
                f"the checkpoint would hold an object of {pickled[0]}, and a pickle is never opened again. "
                "Keep only tensors and plain values in the state of the task and of callbacks."
            )
        self.require_own()
        for name in also:  # before last.ckpt, so that a resume makes any copy that a crash has left out
            with atomic(self.checkpoints / name) as partial:
                partial.write_bytes(data.getbuffer())
        last = self.checkpoints / LAST
        with atomic(last) as partial:
            partial.write_bytes(data.getbuffer())
            if last.exists():
                with atomic(self.checkpoints / (PREVIOUS if self._last_is_whole else f"{LAST}.damaged")) as second:
                    try:
                        os.link(last, second)
                    except OSError:  # a file system without hard links
                        shutil.copyfile(last, second)
        self._last_is_whole = True
