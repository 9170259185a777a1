"""The Point Cloud Library's PCD: text, binary and compressed, with old headers too."""

import re
import struct
from pathlib import Path

import lzf
import numpy as np

from .._support.errors import BoswError
from .content import MOST_BYTES, content_lines, number_rows, require_held, require_size, require_whole_last_row
from .shape import Shape

_LZF_MOST_RATIO = 100  # three bytes of LZF stand for at most 264


def read_pcd(path: Path) -> Shape:
    data = path.read_bytes()
    end = re.search(rb"[\r\n]DATA[ \t]+(\w+)[ \t]*(\r\n|\r|\n|$)", data[: 1 << 16], re.IGNORECASE)
    if not end:
        raise BoswError("it has no whole PCD header (no DATA line). Check its extension, or export it again.")
    header = {words[0].upper(): words[1:] for words in map(str.split, content_lines(data[: end.start()]))}
    names = [name.lower() for name in header.get("FIELDS") or header.get("COLUMNS", [])]
    if not {"x", "y", "z"} <= set(names):
        raise BoswError("its FIELDS line lacks x, y or z. Export it again with positions.")
    axes = [names.index(axis) for axis in "xyz"]
    repeats = [int(word) for word in header.get("COUNT", ["1"] * len(names))]
    if len(repeats) != len(names) or not all(0 <= repeat < 1 << 20 for repeat in repeats):
        raise BoswError("its COUNT line does not fit its FIELDS. Export it again.")
    count = int(header["POINTS"][0]) if "POINTS" in header else int(header["WIDTH"][0]) * int(header["HEIGHT"][0])
    kind, body = end[1].decode().lower(), data[end.end() :]

    if kind == "ascii":
        lines = content_lines(body)
        require_held(count, len(lines), "points")
        require_whole_last_row(lines[:count])
        return Shape(number_rows(lines[:count], [sum(repeats[:axis]) for axis in axes]))

    types = [np.dtype(f"<{letter.lower()}{size}") for letter, size in zip(header["TYPE"], header["SIZE"], strict=True)]
    widths = [dtype.itemsize * repeat for dtype, repeat in zip(types, repeats, strict=True)]
    if kind == "binary":
        require_held(count, len(body) // sum(widths), "points")
        places = [(sum(widths[:axis]), sum(widths)) for axis in axes]
    elif kind == "binary_compressed":  # one field after another
        packed, size = struct.unpack_from("<II", body)
        require_held(packed, len(body) - 8, "bytes of data")
        require_held(size, packed * _LZF_MOST_RATIO, "bytes once unpacked")
        require_size(size, MOST_BYTES)
        body = lzf.decompress(body[8 : 8 + packed], size) or b""
        require_held(count, len(body) // sum(widths), "points")
        places = [(sum(widths[:axis]) * count, widths[axis]) for axis in axes]
    else:
        raise BoswError(f"its DATA is '{kind}'. Save it as ascii, binary or binary_compressed.")
    if not count:
        return Shape(np.empty((0, 3)))
    columns: list[np.ndarray] = [np.ndarray(count, types[a], body, at, (step,)) for a, (at, step) in zip(axes, places)]
    return Shape(np.stack(columns, 1, dtype=np.float64))
