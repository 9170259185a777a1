"""What scanners and photogrammetry write: LAS and LAZ, PTX, KITTI's and nuScenes' ``.bin``, and COLMAP's points."""

import re
import struct
from pathlib import Path

import numpy as np

from .._support.errors import BoswError
from .content import (
    MOST_BYTES,
    content_lines,
    decode,
    number_rows,
    plain_numbers,
    require_held,
    require_size,
    require_whole_last_row,
)
from .shape import Shape

_CHUNK_POINTS = 1 << 16
_LAZ_MOST_RATIO = 1000


def read_las(path: Path) -> Shape:
    import laspy

    size = path.stat().st_size
    with path.open("rb") as file:
        start, records = struct.unpack_from("<II", file.read(104), 96)
        require_held(start, size, "bytes before its points")
        require_held(54 * records, start, "bytes of records")
        file.seek(0)
        with laspy.open(file, closefd=False, read_evlrs=False) as reader:
            header, done = reader.header, 0
            room = (size - start) * (_LAZ_MOST_RATIO if header.are_points_compressed else 1)
            require_held(header.point_count, room // header.point_format.size, "points")
            require_size(24 * header.point_count, MOST_BYTES)
            axes = np.empty((3, header.point_count))
            for chunk in reader.chunk_iterator(_CHUNK_POINTS * (16 if header.are_points_compressed else 1)):
                for row, name, scale, offset in zip(
                    axes[:, done : done + len(chunk)], "XYZ", header.scales, header.offsets
                ):
                    np.multiply(chunk.array[name], scale, row)
                    row += offset
                done += len(chunk)
    require_held(axes.shape[1], done, "points")
    return Shape(axes.T)


def read_ptx(path: Path) -> Shape:
    """Each scan has ten lines of header, the last four of which are its pose. A ray with no return is 0 0 0."""
    lines, scans, at = [line for line in content_lines(path.read_bytes()) if line.strip(',;|"')], [], 0
    while at < len(lines):
        sides = [line.strip(',;|" \t') for line in lines[at : at + 2]]
        if not all(map(str.isdigit, sides)):
            raise BoswError("a scan does not start with its counts of columns and rows. Export it again as PTX.")
        require_held(10, len(lines) - at, "lines of header")
        count, pose = int(sides[0]) * int(sides[1]), number_rows(lines[at + 6 : at + 10], range(3))
        require_held(count, len(lines) - at - 10, "points")
        rows, at = lines[at + 10 : at + 10 + count], at + 10 + count
        if count and len(plain_numbers(rows[-1:])[0].split()) < 4:
            require_whole_last_row(rows)
        points = number_rows(rows, range(3)).reshape(-1, 3)
        scans.append(points[points.any(1)] @ pose[:3] + pose[3])
    return Shape(np.concatenate(scans) if scans else np.empty((0, 3)))


def is_colmap(path: Path, head: bytes) -> bool:
    """By the comment that names its columns, or else by its name."""
    text = head.replace(b"\0", b"").upper()
    return b"POINT3D_ID" in text or (
        path.name.lower() == "points3d.txt" and bool(re.search(rb"(?m)^\W*\d+([ \t,;]+[-+\d.e]+){7}", text, re.I))
    )


def read_colmap_text(path: Path) -> Shape:
    """A row is an id, x, y, z, a colour, an error, and a track of pairs."""
    data = path.read_bytes()
    comments = decode(data[:4096])
    if not re.search(r"POINT3D_ID\W+X\W+Y\W+Z", comments, re.IGNORECASE) and "POINT3D_ID" in comments.upper():
        raise BoswError("it is one of COLMAP's lists of images. Name the points3D.txt beside it.")
    lines = [line for line in content_lines(data) if line.lstrip('"')[:1].isdigit()]
    if stated := re.search(r"Number of points: (\d+)", comments):
        require_held(int(stated[1]), len(lines), "points")
    if lines and ((width := len(plain_numbers(lines[-1:])[0].split())) < 8 or width % 2):
        raise BoswError("its last point is cut short. Download or export it again.")
    return Shape(number_rows(lines, range(1, 4)))


def _read_colmap_binary(data: bytes) -> Shape:
    count, at, points = int.from_bytes(data[:8], "little"), 8, []
    require_held(count, (len(data) - 8) // 51, "points")
    for _ in range(count):
        require_held(at + 51, len(data), "bytes of data")
        *point, track = struct.unpack_from("<8x3d11xQ", data, at)
        points.append(point)
        at += 51 + 8 * track
    require_held(at, len(data), "bytes of data")
    return Shape(np.array(points).reshape(-1, 3))


def read_bin(path: Path) -> Shape:
    """The file has no header, so its name tells the layout, and its values must make sense in it."""
    if path.name.lower() == "points3d.bin":
        return _read_colmap_binary(path.read_bytes())
    width, size = 5 if path.name.lower().endswith(".pcd.bin") else 4, path.stat().st_size
    if size % (4 * width):
        raise BoswError(
            f"its {size:,} bytes are no multiple of {4 * width}, a point's size in a lidar scan. "
            "It is cut short or has another layout: download it again, or convert it to .npy."
        )
    values = np.fromfile(path, "<f4")
    rows, sizes = values.reshape(-1, width), np.abs(values[: 1 << 16])
    is_noise = ((sizes > 1e8) | ((sizes < 1e-20) & (sizes > 0))).mean() > 0.02
    has_five = (
        width == 4
        and len(values) % 5 == 0
        and len(values) >= 100
        and (rows[:, 3] < 0).any()
        and (values.reshape(-1, 5)[:, 3:] >= 0).all()
    )
    if is_noise or has_five:
        raise BoswError(
            "it is not a KITTI scan of x, y, z and reflectance in float32. Convert it to .npy; "
            "or for nuScenes' five values, end its name in .pcd.bin."
        )
    return Shape(rows[:, :3].astype(np.float64))
