"""Add the unseen side to a depth scan of one object, or to each scan in a folder.

Every measured point stays, with its colour, in the scan's own coordinates. The added points follow them, and a PLY
marks each with scalar_added. The run must have been trained for completion, as with complete.yaml.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from .arguments import Result, add_run, path, reading
from .outputs import add_output, check_outputs, files_in, is_folder, require_suffix, wrote

if TYPE_CHECKING:
    from bosw_lightning.inference.completion import Completion

_PICTURED = 8


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser, up_axis=False)
    parser.add_argument("scan", type=path, help="a file, a folder or a manifest")
    add_output(parser, "for a file: .ply, .npy or text; for a folder: a new folder")
    text = "the camera's place, such as 0,0,0; by default a PCD's viewpoint, else far along +Z"
    parser.add_argument("--camera", nargs="+", metavar="X,Y,Z", help=text)
    text = "what is up: x, y, z, -x, -y, -z or a vector; by default y, or what is usual for a camera at 0,0,0"
    parser.add_argument("--up", help=text)
    parser.add_argument("--picture", type=path, help="draw the measured and the added points: .png, .pdf or .svg")


def _write(target: Path, whole: "Completion") -> None:
    from bosw_lightning.core.io import write_cloud

    write_cloud(target, whole.points, whole.colors, scalar_added=whole.added.astype("u1"))


def _draw(target: Path, wholes: dict[str, "Completion"]) -> None:
    import numpy as np

    from bosw_lightning.core.plotting import Drawn, draw_clouds
    from bosw_lightning.core.rendering import ADDED, PLAIN

    scans = [Drawn(whole.points[~whole.added]) for whole in wholes.values()]
    completed = [Drawn(whole.points, np.where(whole.added[:, None], ADDED, PLAIN)) for whole in wholes.values()]
    draw_clouds(target, {"scan": scans, "completed": completed}, list(wholes))


def run(options: Namespace) -> Result:
    from bosw_lightning.core.datasets.opening import table_of
    from bosw_lightning.core.datasets.prepare import LEAST_SAMPLED, Sampling
    from bosw_lightning.core.errors import BoswError, log
    from bosw_lightning.core.io import check_cloud_suffix
    from bosw_lightning.core.io.content import naming
    from bosw_lightning.core.plotting import FIGURE_SUFFIXES
    from bosw_lightning.core.progress import progress_bar
    from bosw_lightning.inference.completion import read_scan

    from .model_input import open_model

    sampling = Sampling(LEAST_SAMPLED, **reading(options))
    table = table_of(options.scan, sampling)
    scans = [table.root / row.path for row in table.rows] if table else [options.scan]
    if is_folder(options.output, options.scan):
        names = [row.path for row in table.rows] if table else [options.scan.name]
        targets = files_in(options.output, names, ".ply")
    elif len(scans) > 1:
        raise BoswError(f"{options.output} can hold one scan, and {options.scan} has {len(scans):,}. Name a folder.")
    else:
        check_cloud_suffix(options.output)
        targets = [options.output]
    require_suffix(options.picture, "a figure", *FIGURE_SUFFIXES)
    check_outputs(options, [*targets, options.picture], options.scan, options.run)
    model = open_model(options)
    model.require_completion()
    camera = options.camera and ",".join(options.camera).replace(",,", ",")

    counts = {"measured": 0, "added": 0}
    pictured: dict[str, Completion] = {}
    for scan, target in progress_bar(list(zip(scans, targets)), "Completing", shown=len(scans) > 1, unit="scan"):
        shape = read_scan(scan, sampling)
        with naming(scan):
            whole = model.complete(shape, camera, options.up)
        _write(target, whole)
        counts["measured"] += len(shape.points)
        counts["added"] += int(whole.added.sum())
        if options.picture and len(pictured) < _PICTURED:
            pictured[target.stem] = whole
    if targets[0].suffix.lower() != ".ply":
        log.info(f"Only a PLY holds colours and marks. Here the last {counts['added']:,} rows are the added points.")
    if options.picture:
        _draw(options.picture, pictured)
    text = f"Kept {counts['measured']:,} measured points of {len(scans):,} scan(s), and added {counts['added']:,}."
    return counts | {"scans": len(scans)}, "\n".join([text, *wrote(options.output, options.picture)])
