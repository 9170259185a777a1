"""Sample a folder of meshes or clouds once, into one HDF5 dataset with its names, classes and splits."""

from argparse import ArgumentParser, Namespace

from .._support.errors import BoswError, require_count
from .arguments import Result, add_output, add_reading, add_variant, check_output, path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=path)
    add_output(parser, "the .h5 file")
    parser.add_argument("--n_points", type=int, default=2048, help="the most points in a cloud (default: 2048)")
    parser.add_argument("--up_axis", choices=("x", "y", "z"), type=str.lower, help="to record; by default the layout's")
    add_reading(parser)
    add_variant(parser)


def run(options: Namespace) -> Result:
    from ..data.opening import open_dataset
    from ..data.prepare import Item, Sampling, write_prepared
    from ..io.arrays import HDF5_SUFFIXES

    require_count("--n_points", options.n_points, most=1_000_000)
    if options.output.suffix.lower() not in HDF5_SUFFIXES:
        raise BoswError(f"{options.output}: a prepared dataset is HDF5. End the name in .h5.")
    if options.output.exists() and options.folder.resolve() in options.output.resolve().parents:
        raise BoswError(f"{options.output} is inside the dataset, and could be an input. Choose another name.")
    check_output(options, options.output, options.folder)
    sampling = Sampling(options.n_points, options.columns, options.key, variant=options.variant)
    clouds = open_dataset(options.folder, sampling)
    items = (
        Item(entry.name, entry.label, entry.split, "", sampling.thin(cloud))
        for entry, cloud in zip(clouds.entries, clouds)
    )
    write_prepared(options.output, items, len(clouds), options.n_points, options.up_axis or clouds.up_axis, [])
    text = f"Wrote {len(clouds):,} clouds to {options.output}" + (
        f"; skipped {clouds.skipped:,} files." if clouds.skipped else "."
    )
    return {"clouds": len(clouds), "skipped": clouds.skipped, "splits": clouds.splits()}, text
