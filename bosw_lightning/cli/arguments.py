"""Arguments that several commands share, and the rule that no command overwrites what it reads."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._support.errors import BoswError, require_count

if TYPE_CHECKING:
    import numpy as np

Result = tuple[dict[str, Any], str]  # for --json, and for people


def path(text: str) -> Path:
    return Path(text).expanduser()


def add_key(parser: ArgumentParser) -> None:
    parser.add_argument("--key", help="the array to read, where a file holds several")


def add_variant(parser: ArgumentParser) -> None:
    parser.add_argument("--variant", help="which to use, where a folder holds several versions of a dataset")


def add_reading(parser: ArgumentParser, mesh_points: int | None = None) -> None:
    add_key(parser)
    parser.add_argument(
        "--columns",
        choices=("auto", "xyz", "all"),
        default="auto",
        help="auto reads x, y and z of text, and all columns of an array (default: auto)",
    )
    if mesh_points:
        parser.add_argument(
            "--n_points", type=int, default=mesh_points, help="points to sample from a mesh (default: %(default)s)"
        )


def add_output(parser: ArgumentParser, help: str, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=path, required=required, metavar="OUT", help=help)
    parser.add_argument("--overwrite", action="store_true", help="replace an output that exists; never an input")


def add_allow_import(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--allow_import",
        action="append",
        default=[],
        metavar="MODULE",
        help="where the run's own encoder or decoder may be imported from",
    )


def add_run(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=path, help="a run's folder, or one of its checkpoints")
    add_allow_import(parser)
    parser.add_argument(
        "--up_axis", choices=("x", "y", "z"), type=str.lower, help="by default the layout's, else the run's"
    )
    parser.add_argument("--device", default="cpu", help="such as cuda (default: cpu)")
    add_key(parser)
    add_variant(parser)


def check_output(options: Namespace, output: Path | None, *inputs: Path | None) -> None:
    """Call this before the work, so that a refusal comes at once."""
    if output is None or not output.exists():
        return
    if any(given is not None and given.exists() and output.samefile(given) for given in inputs):
        raise BoswError(f"{output} is also an input, and would be lost. Choose another name for the output.")
    if output.is_dir():
        raise BoswError(f"{output} is a folder. Name a file, or a folder that does not exist yet.")
    if not options.overwrite:
        raise BoswError(f"{output} exists. Choose another name, or add --overwrite.")


def read_pair(options: Namespace, *paths: Path) -> list["np.ndarray"]:
    from ..io.read import read_cloud, require_same_dimension

    require_count("--n_points", options.n_points, most=10_000_000)
    clouds = [read_cloud(given, options.n_points, options.columns, options.key) for given in paths]
    require_same_dimension(list(paths), *clouds)
    return clouds
