"""Arguments that several commands share."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bosw_lightning.core.errors import require_count

if TYPE_CHECKING:
    import numpy as np

    from bosw_lightning.core.io import Shape
    from bosw_lightning.inference.datasets import Source
    from bosw_lightning.inference.model import TrainedModel

Result = tuple[dict[str, Any], str]  # for --json, and for people


def path(text: str) -> Path:
    return Path(text).expanduser()


def add_reading(parser: ArgumentParser, *, columns: bool = True, datasets: bool = True) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--key", help="the array to read, where a file holds several")
    readings = "header, no_header, channels_first, frame, clouds, mesh, points or N_floats"
    add("--read_as", help=f"settles what a file leaves open: {readings}")
    add("--zeros", choices=("points", "absent"), help="whether repeated (0, 0, 0) are points, or only padding")
    if columns:
        text = "which are coordinates, where there are more than three: the first three, or all"
        add("--columns", choices=("auto", "xyz", "all"), default="auto", help=text)
    if datasets:
        add("--include", action="append", default=[], metavar="GLOB", help="only the files that match are shapes")
        add("--exclude", action="append", default=[], metavar="GLOB", help="the files that match are not")
        add("--variant", help="which to use, where a folder holds several versions of a dataset")


def reading(options: Namespace) -> dict[str, Any]:
    """Those arguments, as a ``Sampling`` takes them."""
    names = ("key", "read_as", "columns", "zeros", "include", "exclude", "variant")
    return {name: getattr(options, name) for name in names if hasattr(options, name)}


def add_mesh_points(parser: ArgumentParser, count: int) -> None:
    parser.add_argument(
        "--n_points", type=int, default=count, help="points to sample from a mesh (default: %(default)s)"
    )


def add_choice(parser: ArgumentParser, of: str, usual: str) -> None:
    parser.add_argument("--split", choices=("train", "val", "test", "all"), help=f"of {of}; by default {usual}")
    parser.add_argument("--categories", nargs="+", help=f"only these classes of {of}, by name or synset id")


def add_allow_import(parser: ArgumentParser) -> None:
    text = "where the run's own encoder or decoder may be imported from"
    parser.add_argument("--allow_import", action="append", default=[], metavar="MODULE", help=text)


def add_run(parser: ArgumentParser, up_axis: bool = True) -> None:
    parser.add_argument("run", type=path, help="a run's folder, or one of its checkpoints")
    add_allow_import(parser)
    if up_axis:
        parser.add_argument(
            "--up_axis",
            choices=("x", "y", "z"),
            type=str.lower,
            help="by default the layout's, else the training set's",
        )
    parser.add_argument("--device", default="cpu", help="such as cuda (default: cpu)")
    add_reading(parser, columns=False)


def read_pair(options: Namespace, *paths: Path) -> tuple[list["Shape"], list["np.ndarray"]]:
    """The two shapes, and their points. Those of a mesh are sampled."""
    from bosw_lightning.core.io import ReadOptions, read_shape
    from bosw_lightning.core.io.read import notice_dropped, require_same_dimension

    require_count("--n_points", options.n_points, most=10_000_000)
    shapes = list(map(read_shape, paths, ReadOptions(asks=True, **reading(options)).for_both_sides()))
    for file, shape in zip(paths, shapes):
        notice_dropped(file, shape.dropped)
    clouds = [shape.cloud(options.n_points) for shape in shapes]
    require_same_dimension(paths, *clouds)
    return shapes, clouds


def open_model(options: Namespace, task: str | None = None) -> "TrainedModel":
    from bosw_lightning.inference.model import load_model

    model = load_model(options.run, options.device, allow_import=options.allow_import)
    if task:
        model.require_task(task)
    return model


def source(options: Namespace, data: Path | None) -> "Source":
    from bosw_lightning.inference.datasets import Source

    choice = {name: getattr(options, name, None) for name in ("up_axis", "split", "categories")}
    return Source(data, reading(options), **choice)
