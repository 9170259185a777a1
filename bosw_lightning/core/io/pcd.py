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
_MOST_HEADER_BYTES = 1 << 16
_MOST_REPEATS = 1 << 20

Header = dict[str, list[str]]  # each line's words, by its keyword


def read_pcd(path: Path, options: ReadOptions) -> Shape:
    header, kind, body = _parts(path.read_bytes())
    names = [name.lower() for name in header.get("FIELDS") or header.get("COLUMNS", [])]
    groups = _field_groups(names, options)
    repeats = _repeats(header, len(names))
    count = _point_count(header)

    if kind == "ascii":
        arrays = _text_groups(body, count, repeats, groups)
    else:
        fields = _binary_fields(header, kind, body, count, repeats)
        arrays = {name: np.stack([fields[field] for field in indices], 1) for name, indices in groups.items()}
    if "colors" in arrays and arrays["colors"].shape[1] == 1:
        arrays["colors"] = _unpacked(arrays["colors"])

    points = arrays.pop("points").astype(np.float64)
    shape = Shape(points, features=arrays, viewpoint=_viewpoint(header))
    is_zero = ~points.any(1)
    if _is_image(header) and np.count_nonzero(is_zero) > 1:  # pixels without depth
        return shape.without_absent(is_zero)
    return shape


def _parts(data: bytes) -> tuple[Header, str, bytes]:
    """The header, the kind of data that its last line names, and that data."""
    end = re.search(rb"[\r\n]DATA[ \t]+(\w+)[ \t]*(\r\n|\r|\n|$)", data[:_MOST_HEADER_BYTES], re.IGNORECASE)
    if not end:
        raise BoswError("it has no whole PCD header (no DATA line). Check its extension, or export it again.")
    lines = map(str.split, content_lines(data[: end.start()]))
    header = {keyword.upper(): words for keyword, *words in lines}
    return header, end[1].decode().lower(), data[end.end() :]


def _repeats(header: Header, fields: int) -> list[int]:
    """How many numbers each field has."""
    repeats = [int(word) for word in header.get("COUNT", ["1"] * fields)]
    if len(repeats) != fields or not all(0 <= repeat < _MOST_REPEATS for repeat in repeats):
        raise BoswError("its COUNT line does not fit its FIELDS. Export it again.")
    return repeats


def _point_count(header: Header) -> int:
    if "POINTS" in header:
        return int(header["POINTS"][0])
    return int(header["WIDTH"][0]) * int(header["HEIGHT"][0])


def _is_image(header: Header) -> bool:
    """Whether the cloud is *organised*: it has a point for each pixel of a camera."""
    return all(header.get(side, ["1"])[:1] != ["1"] for side in ("WIDTH", "HEIGHT"))


def _viewpoint(header: Header) -> np.ndarray | None:
    """A place and a quaternion."""
    pose = header.get("VIEWPOINT", [])
    return number_rows([" ".join(pose)], range(7))[0] if len(pose) == 7 else None


def _text_groups(body: bytes, count: int, repeats: list[int], groups: dict[str, list[int]]) -> dict[str, np.ndarray]:
    lines = content_lines(body)
    require_held(count, len(lines), "points")
    lines = lines[:count]
    width_of(lines)  # it refuses a last row that is cut short
    return {name: number_rows(lines, [sum(repeats[:field]) for field in indices]) for name, indices in groups.items()}


def _field_groups(names: list[str], options: ReadOptions) -> dict[str, list[int]]:
    """The places of the fields that are read, by what they are."""
    if not {"x", "y", "z"} <= set(names):
        raise BoswError("its FIELDS line lacks x, y or z. Export it again with positions.")
    features = named_columns(names)
    if packed := [field for field, name in enumerate(names) if name in ("rgb", "rgba")]:
        features["colors"] = packed[:1]
    groups = {"points": [names.index(axis) for axis in "xyz"]}
    groups |= {name: features[name] for name in options.features if name in features}
    if options.features and (intensity := intensity_column(names)) is not None:
        groups["intensity"] = [intensity]
    return groups


def _binary_fields(header: Header, kind: str, body: bytes, count: int, repeats: list[int]) -> list[np.ndarray]:
    types = [np.dtype(f"<{letter.lower()}{size}") for letter, size in zip(header["TYPE"], header["SIZE"], strict=True)]
    widths = [dtype.itemsize * repeat for dtype, repeat in zip(types, repeats, strict=True)]
    layouts = [(sum(widths[:number]), sum(widths)) for number in range(len(widths))]  # each field's start and stride
    if kind == "binary_compressed":  # one field after another
        import lzf

        packed, size = struct.unpack_from("<II", body)
        require_held(packed, len(body) - 8, "bytes of data")
        require_held(size, packed * _LZF_MOST_RATIO, "bytes once unpacked")
        require_size(size, MOST_BYTES)
        body = lzf.decompress(body[8 : 8 + packed], size) or b""
        layouts = [(start * count, width) for (start, _), width in zip(layouts, widths)]
    elif kind != "binary":
        raise BoswError(f"its DATA is '{kind}'. Save it as ascii, binary or binary_compressed.")
    require_held(count, len(body) // sum(widths), "points")
    fields = []
    for dtype, width, (start, stride) in zip(types, widths, layouts):
        is_empty = not count or not width
        fields.append(np.empty(0, dtype) if is_empty else np.ndarray(count, dtype, body, start, (stride,)))
    return fields


def _unpacked(packed: np.ndarray) -> np.ndarray:
    """A colour is four bytes, blue first. Text gives them as a whole number, or as the float with those bits."""
    is_whole = packed.dtype == np.float64 and ((packed == packed.round()) & (packed >= 0) & (packed < 2**32)).all()
    words = packed.astype("<u4" if is_whole or packed.dtype.kind != "f" else "<f4")
    return words.view(np.uint8)[:, 2::-1]
