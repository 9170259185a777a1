"""The sliced Wasserstein distance between two clouds or meshes, in their own units."""

from argparse import ArgumentParser, Namespace

from .._support.errors import BoswError
from .arguments import Result, add_reading, path, read_pair


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("a", type=path)
    parser.add_argument("b", type=path)
    parser.add_argument("--selector", help="by default the most accurate one for the dimension")
    parser.add_argument(
        "--n_projections", type=int, default=100, help="16 times as many slices are taken (default: 100)"
    )
    parser.add_argument("--p", type=float, default=2.0, help="the order (default: 2)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--exact", action="store_true", help="also the exact Wasserstein distance, which is slow")
    parser.add_argument(
        "--standardise", "--standardize", action="store_true", help="first divide each column by its deviation"
    )
    add_reading(parser, mesh_points=4096)


def run(options: Namespace) -> Result:
    if options.exact and options.standardise:
        raise BoswError("--exact is in the files' own units, so it does not go with --standardise. Leave one out.")
    x, y = read_pair(options, options.a, options.b)
    from ..tools.estimate import estimate_distance
    from ..tools.exact import wasserstein

    value, error = estimate_distance(
        x, y, options.selector, options.n_projections, options.p, options.seed, standardise=options.standardise
    )
    exact = wasserstein(x, y, options.p) if options.exact else None
    text = f"sliced Wasserstein (p = {options.p:g}): {value:.8g}"
    text += (
        " (no error bar: the directions are fixed or biased)" if error is None else f" ± {error:.2g} (standard error)"
    )
    text += "" if exact is None else f"\nWasserstein (exact): {exact:.8g}"
    return {"sliced_wasserstein": value, "standard_error": error, "wasserstein": exact}, text
