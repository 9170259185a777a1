"""Writing files so that a crash or a full disk loses nothing, and the place for caches."""

import contextlib
import csv
import errno
import hashlib
import io
import json
import os
import platform
import tempfile
import time
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .errors import BoswError, log, printable

PARTIAL = ".partial"
RUN_MARK = "# The settings of a bosw-lightning run."  # the first line of its config.yaml
RUN_FILES = ("config.yaml", "metrics.csv", "summary.json", "checkpoints", "figures", "final.npy", "result.png")
_NODE = f"{zlib.crc32(platform.node().encode()):08x}"
_ABANDONED_SECONDS = 3600

_SAMPLED_BYTES = 4096


def is_run_folder(folder: Path) -> bool:
    with contextlib.suppress(OSError), (folder / "config.yaml").open("rb") as file:
        if file.read(len(RUN_MARK)) == RUN_MARK.encode():
            return True
    return any((folder / "checkpoints" / name).exists() for name in ("last.ckpt", "previous.ckpt"))


def write_error(target: Path, error: OSError) -> BoswError:
    if error.errno in (errno.ENOENT, errno.ESTALE):
        return BoswError(f"cannot write {target}: its folder was deleted or moved. Leave it in place during a job.")
    fix = (
        "Free some space"
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        else "Check the path and its permissions"
    )
    cause = os.strerror(error.errno) if error.errno else error
    return BoswError(f"cannot write {target}: {cause}. {fix}; no earlier file was lost.")


@contextlib.contextmanager
def atomic(target: Path) -> Iterator[Path]:
    """Yield a path beside ``target`` to write to. It becomes ``target`` only once it is whole and on disk."""
    partial = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}{_NODE}{PARTIAL}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise write_error(target, error) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(target: Path, text: str) -> None:
    with atomic(target) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def cache_folder(name: str) -> Path:
    """A folder under ``$BOSW_CACHE``, else under the user's cache, else (a read-only home) under the temporary one."""
    if named := os.environ.get("BOSW_CACHE"):
        return Path(named) / name
    with contextlib.suppress(OSError, ImportError):  # a bare GPU node has no platformdirs
        from platformdirs import user_cache_path

        (folder := user_cache_path("bosw-lightning") / name).mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return Path(tempfile.gettempdir(), "bosw-lightning", name)


@contextlib.contextmanager
def one_at_a_time(target: Path) -> Iterator[None]:
    """Wait while another process builds ``target``, so that the work is done once.

    On Lustre, locks may be missing or local to a node. Then work is repeated, but no process harms another's.
    """
    from filelock import FileLock, Timeout

    lock = FileLock(target.with_name(f"{target.name}.lock"))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=2)
        except Timeout:
            log.warning(f"Waiting for another process that is filling the cache. Its lock is {lock.lock_file}.")
            lock.acquire()
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise BoswError(
                f"cannot use the cache {target.parent}: {error}. Set BOSW_CACHE to a writable folder."
            ) from error
    try:
        for partial in target.parent.glob(f".{target.name}.*{PARTIAL}"):
            with contextlib.suppress(OSError):
                is_local = lock.is_locked and partial.name.endswith(f"{_NODE}{PARTIAL}")
                if is_local or time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                    partial.unlink()
        yield
    finally:
        lock.release()


def write_csv(target: Path, rows: list[dict[str, Any]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)

    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: cell(value) for name, value in row.items()} for row in rows)
    write_text(target, text.getvalue())


def write_json(target: Path, value: Any, indent: int | None = 2) -> None:
    write_text(target, json.dumps(value, indent=indent) + "\n")


def write_arrays(target: Path, arrays: dict[str, Any]) -> None:
    import numpy as np

    with atomic(target) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def stamp_of(path: Path) -> str:
    """Changes when the file does. A sample of its bytes stands in for the ctime, which Kubernetes' fsGroup resets."""
    with path.open("rb", buffering=0) as file:
        status = os.fstat(file.fileno())
        checksum = 0
        for start in {0, status.st_size // 2 // _SAMPLED_BYTES, max(status.st_size - 1, 0) // _SAMPLED_BYTES}:
            file.seek(start * _SAMPLED_BYTES)
            checksum ^= zlib.crc32(file.read(_SAMPLED_BYTES), start & 0xFFFFFFFF)
    return f"{status.st_size}:{status.st_mtime_ns}:{checksum:08x}"


def cache_key(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode("utf-8", "backslashreplace")).hexdigest()[:24]


def checksum_of(path: Path) -> int:
    checksum = 0
    with path.open("rb", buffering=0) as file:
        while chunk := file.read(1 << 20):
            checksum = zlib.crc32(chunk, checksum)
    return checksum


def write_note(target: Path, note: dict[str, Any], about: Path | None = None) -> None:
    """A cache's JSON file, sealed with a checksum of itself and of the file that it is ``about``."""
    text = json.dumps(note)
    write_text(target, f'{{"seal": {_seal(text, about)}, "note": {text}}}')


def read_note(path: Path, about: Path | None = None) -> dict[str, Any] | None:
    """None if the note or its file is missing, or is not as it was written."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        sealed = json.loads(path.read_bytes())
        if sealed["seal"] == _seal(json.dumps(sealed["note"]), about):
            return sealed["note"]
    return None


def _seal(text: str, about: Path | None) -> int:
    return zlib.crc32(text.encode(), checksum_of(about) if about else 0)
