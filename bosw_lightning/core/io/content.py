"""What every reader needs first: a look at the file, its limits, its text, and one way to report its faults."""

import codecs
import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bosw_lightning.core.errors import BoswError, printable

MOST_BYTES = 4 << 30  # of one cloud
MOST_TEXT_BYTES = 1 << 30
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]

_SIGNATURES = {
    rb"\x93NUMPY": ("a NumPy array", ".npy"),
    rb"PK\x03\x04": ("a zip archive or a workbook", ".npz"),
    rb"\x89HDF\r\n": ("an HDF5 file", ".h5", ".hdf5"),
    rb"ply\s*[\r\n]": ("a PLY file", ".ply"),
    rb"(ST)?C?N?OFF\s*\d+\s+\d": ("an OFF file", ".off"),
    rb"# \.PCD|VERSION [\d.]+\s+FIELDS": ("a PCD file", ".pcd"),
    rb"solid[^\n]*\n\s*facet": ("an STL file", ".stl"),
    rb"((#|mtllib|o |g )[^\n]*\n|\r?\n)*v +-?\d": ("an OBJ file", ".obj"),
    rb"\x89PNG|\xff\xd8\xff": ("an image", ".png", ".jpg"),
    rb"\x1f\x8b\x08": ("a gzip archive", ".gz"),
    rb"LASF": ("a LAS file", ".las", ".laz"),
    rb"glTF[\x01\x02]\0\0\0": ("a GLB file", ".glb"),
    rb"ASTM-E57": ("an E57 file", ".e57"),
    rb"\x80[\x02-\x05][\x95}\]c(]": ("a Python pickle, which is never opened", ".pkl"),
}


@contextlib.contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Turn whatever goes wrong in a reader, ours or a library's, into one line that names the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except BoswError as error:
        cause = str(error).removeprefix(f"{path}: ")  # where one reader calls another
        raise type(error)(f"{path}: {printable(cause)}") from error
    except PermissionError as error:
        raise BoswError(f"{path}: permission denied. Make it readable.") from error
    except ImportError as error:
        raise BoswError(f"{path}: reading it needs a package that is missing ({error}). Install it.") from error
    except BaseException as error:  # libraries raise many kinds on damaged files, and lazrs passes on Rust's panics
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        if isinstance(error, MemoryError):
            raise BoswError(f"{path}: there is not enough memory to read it. Thin or split it.") from error
        cause = "".join(c if c.isprintable() else " " for c in str(error) or type(error).__name__)[:160].rstrip(". ")
        raise BoswError(
            f"{path}: it is damaged, cut short, or not what its name says ({cause}). Download or export it again."
        ) from error


def first_bytes(path: Path) -> bytes:
    """The start of a file that exists, is not empty, and is not a stand-in for the data."""
    if not path.is_file():
        raise BoswError("it is not a file. Name one file." if path.exists() else "no such file. Check the path.")
    with path.open("rb") as file:
        head = file.read(2048).removeprefix(codecs.BOM_UTF8)
    if not head:
        raise BoswError("the file is empty. Download or export it again.")
    if head.startswith(b"version https://git-lfs"):
        raise BoswError("it is a Git LFS pointer, not the data. Run `git lfs pull`.")
    if re.match(rb"\s*<(!doctype|html|head|\?xml)", head, re.IGNORECASE):
        raise BoswError("it is a web page, not the data: the download failed. Download it again.")
    return head


def require_own_format(path: Path) -> bytes:
    """Returns the start of the file."""
    head = first_bytes(path)
    suffix = path.suffix.lower()
    for pattern, (what, *suffixes) in _SIGNATURES.items():
        if suffix not in suffixes and re.match(pattern, head):
            raise BoswError(f"its name says {suffix}, but it is {what}. Rename it to {suffixes[0]}, or convert it.")
    return head


def require_size(size: int, most: int) -> None:
    if size > most:
        raise BoswError(f"it takes {size / 2**30:.1f} GiB, and the limit is {most / 2**30:g} GiB. Thin or split it.")


def require_held(claimed: int, held: int, what: str) -> None:
    if not 0 <= claimed <= held:
        raise BoswError(
            f"its header claims {claimed:,} {what}, but it holds at most {max(held, 0):,}. "
            "It is probably cut short: download or export it again."
        )


def decode(data: bytes) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends."""
    import chardet

    require_size(len(data), MOST_TEXT_BYTES)
    encoding = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=max(len(data), 1))["encoding"]
    text = data.decode(encoding, "replace").rstrip("\x1a") if encoding else "\0"
    if "\0" in text or re.search(r"[\x00-\x08\x0e-\x19]", text[:65536]):
        raise BoswError("it holds binary data where text is expected. Check its extension, or export it again.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")


def content_lines(data: bytes) -> list[str]:
    """The lines of a text format, without blank ones and ``#`` comments."""
    return [kept for line in decode(data).split("\n") if (kept := line.partition("#")[0].strip())]
