"""The Point Cloud Library's PCD: text, binary and compressed, with old headers too."""

import re
import struct
from pathlib import Path

import numpy as np

from bosw_lightning.core.errors import BoswError

from .content import MOST_BYTES, content_lines, require_held, require_size
from .features import intensity_column, named_columns
from .numerals import number_rows, width_of
from .options import ReadOptions
from .shape import Shape

_LZF_MOST_RATIO = 100  # three bytes of LZF stand for at most 264


def read_pcd(path: Path, options: ReadOptions) -> Shape:
    data = path.read_bytes()
    end = re.search(rb"[\r\n]DATA[ \t]+(\w+)[ \t]*(\r\n|\r|\n|$)", data[: 1 << 16], re.IGNORECASE)
    if not end:
        raise BoswError("it has no whole PCD header (no DATA line). Check its extension, or export it again.")
    header = {words[0].upper(): words[1:] for words in map(str.split, content_lines(data[: end.start()]))}
    names = [name.lower() for name in header.get("FIELDS") or header.get("COLUMNS", [])]
    groups = _field_groups(names, options)
    repeats = [int(word) for word in header.get("COUNT", ["1"] * len(names))]
    if len(repeats) != len(names) or not all(0 <= repeat < 1 << 20 for repeat in repeats):
        raise BoswError("its COUNT line does not fit its FIELDS. Export it again.")
    count = int(header["POINTS"][0]) if "POINTS" in header else int(header["WIDTH"][0]) * int(header["HEIGHT"][0])
    kind = end[1].decode().lower()
    body = data[end.end() :]

    found = {}
    if kind == "ascii":
        lines = content_lines(body)
        require_held(count, len(lines), "points")
        width_of(lines[:count])
        for name, places in groups.items():
            found[name] = number_rows(lines[:count], [sum(repeats[:place]) for place in places])
    else:
        fields = _binary_fields(header, kind, body, count, repeats)
        for name, places in groups.items():
            found[name] = np.stack([fields[place] for place in places], 1)
    if "colors" in found and found["colors"].shape[1] == 1:
        found["colors"] = _unpacked(found["colors"])

    pose = header.get("VIEWPOINT", [])
    viewpoint = number_rows([" ".join(pose)], range(7))[0] if len(pose) == 7 else None
    shape = Shape(found.pop("points").astype(np.float64), features=found, viewpoint=viewpoint)
    is_organised = header.get("HEIGHT", ["1"])[:1] != ["1"] and header.get("WIDTH", ["1"])[:1] != ["1"]
    is_zero = ~shape.points.any(1)
    return shape.without_absent(is_zero) if is_organised and np.count_nonzero(is_zero) > 1 else shape


def _field_groups(names: list[str], options: ReadOptions) -> dict[str, list[int]]:
    """The places of the fields that are read, by what they are."""
    if not {"x", "y", "z"} <= set(names):
        raise BoswError("its FIELDS line lacks x, y or z. Export it again with positions.")
    features = named_columns(names)
    if packed := [place for place, name in enumerate(names) if name in ("rgb", "rgba")]:
        features["colors"] = packed[:1]
    groups = {"points": [names.index(axis) for axis in "xyz"]}
    groups |= {name: features[name] for name in options.features if name in features}
    if options.features and (intensity := intensity_column(names)) is not None:
        groups["intensity"] = [intensity]
    return groups


def _binary_fields(header: dict, kind: str, body: bytes, count: int, repeats: list[int]) -> list[np.ndarray]:
    types = [np.dtype(f"<{letter.lower()}{size}") for letter, size in zip(header["TYPE"], header["SIZE"], strict=True)]
    widths = [dtype.itemsize * repeat for dtype, repeat in zip(types, repeats, strict=True)]
    places = [(sum(widths[:number]), sum(widths)) for number in range(len(widths))]  # each field's start and stride
    if kind == "binary_compressed":  # one field after another
        import lzf

        packed, size = struct.unpack_from("<II", body)
        require_held(packed, len(body) - 8, "bytes of data")
        require_held(size, packed * _LZF_MOST_RATIO, "bytes once unpacked")
        require_size(size, MOST_BYTES)
        body = lzf.decompress(body[8 : 8 + packed], size) or b""
        places = [(start * count, width) for (start, _), width in zip(places, widths)]
    elif kind != "binary":
        raise BoswError(f"its DATA is '{kind}'. Save it as ascii, binary or binary_compressed.")
    require_held(count, len(body) // sum(widths), "points")
    sizes = [count if width else 0 for width in widths]
    return [
        np.ndarray(n, dtype, body, start if n else 0, (step,)) for n, dtype, (start, step) in zip(sizes, types, places)
    ]


def _unpacked(packed: np.ndarray) -> np.ndarray:
    """A colour is four bytes, blue first. Text gives them as a whole number, or as the float with those bits."""
    is_whole = packed.dtype == np.float64 and ((packed == packed.round()) & (packed >= 0) & (packed < 2**32)).all()
    words = packed.astype("<u4" if is_whole or packed.dtype.kind != "f" else "<f4")
    return words.view(np.uint8)[:, 2::-1]
