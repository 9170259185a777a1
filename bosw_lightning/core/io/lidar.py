"""What scanners and photogrammetry write: LAS and LAZ, PTX, KITTI's and nuScenes' ``.bin``, and COLMAP's points."""

import re
import struct
from pathlib import Path

import numpy as np

from bosw_lightning.core.errors import BoswError, option

from .content import MOST_BYTES, content_lines, decode, require_held, require_size
from .features import fitting_columns
from .numerals import number_rows, ragged_rows, width_of
from .options import NoShape, ReadOptions
from .shape import Shape, columns_at

_CHUNK_POINTS = 1 << 16
_LAZ_MOST_RATIO = 1000


def read_las(path: Path, options: ReadOptions) -> Shape:
    """A point that is flagged as withheld counts as deleted, as the format defines."""
    import laspy

    size = path.stat().st_size
    with path.open("rb") as file:
        start, records = struct.unpack_from("<II", file.read(104), 96)
        require_held(start, size, "bytes before its points")
        require_held(54 * records, start, "bytes of records")
        file.seek(0)
        with laspy.open(file, closefd=False, read_evlrs=False) as reader:
            header = reader.header
            room = (size - start) * (_LAZ_MOST_RATIO if header.are_points_compressed else 1)
            require_held(header.point_count, room // header.point_format.size, "points")
            require_size(24 * header.point_count, MOST_BYTES)
            has_colors = "colors" in options.features and "red" in header.point_format.dimension_names
            axes = np.empty((3, header.point_count))
            is_withheld = np.zeros(header.point_count, bool)
            colors = []
            done = 0
            for chunk in reader.chunk_iterator(_CHUNK_POINTS * (16 if header.are_points_compressed else 1)):
                part = slice(done, done + len(chunk))
                for row, name, scale, offset in zip(axes[:, part], "XYZ", header.scales, header.offsets):
                    np.multiply(chunk.array[name], scale, row)
                    row += offset
                is_withheld[part] = chunk.withheld
                if has_colors:
                    colors.append(np.stack([chunk.array[name] for name in ("red", "green", "blue")], 1))
                done = part.stop
    require_held(axes.shape[1], done, "points")
    return Shape(axes.T, features={"colors": np.concatenate(colors)} if colors else {}).without_absent(is_withheld)


def read_ptx(path: Path, options: ReadOptions) -> Shape:
    """Each scan has ten lines of header, the last four of which are its pose. A ray with no return is 0 0 0."""
    lines = [line for line in content_lines(path.read_bytes()) if line.strip(',;|"')]
    scans = []
    start = 0
    colors: list[list[float]] = []
    while start < len(lines):
        sides = [line.strip(',;|" \t') for line in lines[start : start + 2]]
        if not all(map(str.isdigit, sides)):
            raise BoswError("a scan does not start with its counts of columns and rows. Export it again as PTX.")
        require_held(10, len(lines) - start, "lines of header")
        count = int(sides[0]) * int(sides[1])
        pose = number_rows(lines[start + 6 : start + 10], range(3))
        require_held(count, len(lines) - start - 10, "points")
        rows = lines[start + 10 : start + 10 + count]
        start = start + 10 + count
        if count and width_of(rows[-1:]) < 4:
            width_of(rows)
        points = number_rows(rows, range(3)).reshape(-1, 3)
        scans.append(points[points.any(1)] @ pose[:3] + pose[3])
        if "colors" in options.features:  # a ray with no return may lack them
            colors += [row[4:7] for row in ragged_rows(rows) if any(row[:3]) and len(row) >= 7]
    points = np.concatenate(scans) if scans else np.empty((0, 3))
    return Shape(points, features={"colors": np.array(colors)} if len(colors) == len(points) else {})


def is_colmap(path: Path, head: bytes) -> bool:
    """By the comment that names its columns, or else by its name."""
    text = head.replace(b"\0", b"").upper()
    return b"POINT3D_ID" in text or (
        path.name.lower() == "points3d.txt" and bool(re.search(rb"(?m)^\W*\d+([ \t,;]+[-+\d.e]+){7}", text, re.I))
    )


def read_colmap_text(path: Path, options: ReadOptions) -> Shape:
    """A row is an id, x, y, z, a colour, an error, and a track of pairs."""
    data = path.read_bytes()
    comments = decode(data[:4096])
    if not re.search(r"POINT3D_ID\W+X\W+Y\W+Z", comments, re.IGNORECASE) and "POINT3D_ID" in comments.upper():
        raise NoShape("it is one of COLMAP's lists of images. Name the points3D.txt beside it.")
    lines = [line for line in content_lines(data) if line.lstrip('"')[:1].isdigit()]
    if stated := re.search(r"Number of points: (\d+)", comments):
        require_held(int(stated[1]), len(lines), "points")
    if lines and ((width := width_of(lines[-1:])) < 8 or width % 2):
        raise BoswError("its last point is cut short. Download or export it again.")
    return _coloured(number_rows(lines, range(1, 7)))


def _coloured(rows: np.ndarray) -> Shape:
    return Shape(rows[:, :3], features={"colors": rows[:, 3:].astype(np.uint8)})


def _read_colmap_binary(data: bytes) -> Shape:
    count = int.from_bytes(data[:8], "little")
    offset = 8
    points = []
    require_held(count, (len(data) - 8) // 51, "points")
    for _ in range(count):
        require_held(offset + 51, len(data), "bytes of data")
        *point, track = struct.unpack_from("<8x3d3B8xQ", data, offset)
        points.append(point)
        offset += 51 + 8 * track
    require_held(offset, len(data), "bytes of data")
    return _coloured(np.array(points).reshape(-1, 6))


def _period(values: np.ndarray, assumed: int) -> int:
    """The values to a point: ``assumed``, unless the columns of another count differ far more clearly."""
    ranks = [np.unique(sample, return_inverse=True)[1] for sample in (values[: 1 << 14], np.abs(values[: 1 << 14]))]

    def contrast(width: int) -> float:
        """Fisher's F: how much the columns' mean ranks differ, against what chance would give."""
        tables = [flat[: len(flat) // width * width].reshape(-1, width) for flat in ranks]
        return max(len(rows) * rows.mean(0).var(ddof=1) / (rows.var(0).mean() + 1e-9) for rows in tables)

    others = [width for width in range(3, 17) if len(values) % width == 0 and len(values) >= 8 * width]
    best = max((width for width in others if width % assumed or width == 2 * assumed), key=contrast, default=assumed)
    return best if contrast(best) > 10 + 3 * contrast(assumed) * (len(values) % assumed == 0) else assumed


def read_bin(path: Path, options: ReadOptions) -> Shape:
    """The file has no header. KITTI's has four floats for each point and nuScenes' five, and the values must agree."""
    if path.name.lower() == "points3d.bin":
        return _read_colmap_binary(path.read_bytes())
    values = np.fromfile(path, "<f4")
    size = path.stat().st_size
    width = options.floats or (5 if path.name.lower().endswith(".pcd.bin") else 4)
    sizes = np.abs(values[: 1 << 16])
    if ((sizes > 1e8) | ((sizes < 1e-20) & (sizes > 0))).mean() > 0.02:
        raise BoswError("it is not a KITTI scan, or any other list of float32 values. Convert it to .npy.")
    way = f"If it has N floats for each point, add {option('data.read_as')} N_floats."
    if not options.floats and len(values) >= 32:
        if (likely := _period(values, width)) != width:
            raise BoswError(
                f"it is not a KITTI scan of {width} floats a point: its layout seems to have {likely} floats. "
                f"If so, add {option('data.read_as')} {likely}_floats."
            )
        if width == 4 and size % 16 == 0 and 0.2 < (values[3::4] < 0).mean() < 0.8:
            raise BoswError(
                f"it is not a KITTI scan, whose fourth value is a reflectance: it has another layout. {way}"
            )
    if size % (4 * width):
        raise BoswError(
            f"its {size:,} bytes are no multiple of {4 * width}, the size of a point of {width} floats. "
            f"It is cut short or has another layout. {way}"
        )
    rows = values.reshape(-1, width).astype(np.float64)
    features = columns_at(rows, fitting_columns(rows)) if options.features else {}
    return Shape(rows if options.columns == "all" and options.floats else rows[:, :3], features=features)
