"""Sample a folder of meshes or clouds once, into one HDF5 dataset with its names, classes and splits."""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.errors import require_count

from .arguments import Result, add_reading, path, reading
from .outputs import add_output, check_outputs, require_suffix


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=path)
    add_output(parser, "the .h5 file")
    parser.add_argument("--n_points", type=int, default=2048, help="the most points in a cloud (default: 2048)")
    parser.add_argument("--up_axis", choices=("x", "y", "z"), type=str.lower, help="to record; by default the layout's")
    parser.add_argument("--features", default="", help="to keep too: normals, colors or normals,colors")
    add_reading(parser)


def run(options: Namespace) -> Result:
    from bosw_lightning.core.datasets.opening import open_dataset
    from bosw_lightning.core.datasets.prepare import Sampling, write_prepared
    from bosw_lightning.core.io.arrays import HDF5_SUFFIXES

    require_count("--n_points", options.n_points, most=1_000_000)
    require_suffix(options.output, "a prepared dataset", *HDF5_SUFFIXES)
    check_outputs(options, [options.output], options.folder)
    sampling = Sampling(options.n_points, features=tuple(filter(None, options.features.split(","))), **reading(options))
    clouds = open_dataset(options.folder, sampling)
    write_prepared(options.output, clouds, sampling, options.up_axis or clouds.up_axis)
    text = f"Wrote {len(clouds):,} clouds to {options.output}" + (
        f"; skipped {clouds.skipped:,} files." if clouds.skipped else "."
    )
    return {"clouds": len(clouds), "skipped": clouds.skipped, "splits": clouds.splits()}, text
