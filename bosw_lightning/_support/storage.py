"""Writing files so that a crash or a full disk loses nothing, and the place for caches."""

import contextlib
import csv
import io
import json
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from .errors import BoswError

PARTIAL = ".partial"


@contextlib.contextmanager
def atomic(target: Path) -> Iterator[Path]:
    """Yield a path beside ``target`` to write to. It becomes ``target`` only once it is whole and on disk."""
    partial = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise BoswError(
            f"cannot write {target}: {cause}. Check the folder's free space and permissions; no earlier file was lost."
        ) from error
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
    folder = user_cache_path("bosw-lightning") / name
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else Path(tempfile.gettempdir(), "bosw-lightning", name)


@contextlib.contextmanager
def one_at_a_time(target: Path) -> Iterator[None]:
    """Wait while another process builds ``target``, so that each node does the work once."""
    from filelock import FileLock

    lock = FileLock(target.with_name(f"{target.name}.lock"))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except OSError as error:
        raise BoswError(
            f"cannot use the cache {target.parent}: {error}. Set BOSW_CACHE to a writable folder."
        ) from error
    try:
        for stale in target.parent.glob(f".{target.name}.*{PARTIAL}"):
            stale.unlink()
        yield
    finally:
        lock.release()


def write_csv(target: Path, rows: list[dict[str, Any]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: cell(value) for name, value in row.items()} for row in rows)
    write_text(target, text.getvalue())


def write_json(target: Path, value: Any) -> None:
    write_text(target, json.dumps(value, indent=2) + "\n")
