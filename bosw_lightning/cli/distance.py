"""The sliced Wasserstein distance between two clouds or meshes, in their own units."""

from argparse import ArgumentParser, Namespace
from typing import Any

from bosw_lightning.core.errors import BoswError

from .arguments import Result, add_mesh_points, add_reading, path, read_pair


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("a", type=path)
    parser.add_argument("b", type=path)
    parser.add_argument("--selector", help="by default the most accurate one for the dimension")
    parser.add_argument(
        "--n_projections", type=int, default=100, help="16 times as many slices are taken (default: 100)"
    )
    parser.add_argument("--p", type=float, default=2.0, help="the order (default: 2)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--exact", action="store_true", help="also the exact Wasserstein distance")
    parser.add_argument(
        "--standardise", "--standardize", action="store_true", help="first divide each column by its deviation"
    )
    parser.add_argument("--test", action="store_true", help="also a p-value: could both be samples of one shape?")
    add_mesh_points(parser, 4096)
    add_reading(parser, datasets=False)


def run(options: Namespace) -> Result:
    if options.exact and options.standardise:
        raise BoswError("--exact is in the files' own units, so it does not go with --standardise. Leave one out.")
    shapes, (x, y) = read_pair(options, options.a, options.b)
    from bosw_lightning.core.io.shape import reading_in_words, what_was_read
    from bosw_lightning.functional import optimal_transport
    from bosw_lightning.nn.tools.estimate import estimate_distance
    from bosw_lightning.nn.tools.two_sample import two_sample_test

    exact = optimal_transport(x, y, p=options.p, tolerance=0).distance if options.exact else None
    value, error = estimate_distance(
        x, y, options.selector, options.n_projections, options.p, options.seed, standardise=options.standardise
    )
    result: dict[str, Any] = {"sliced_wasserstein": value, "standard_error": error, "wasserstein": exact}
    if error is None:
        bar = "(no error bar: the directions are fixed or biased)"
    else:
        bar = f"± {error:.2g} (standard error, from the directions alone)"
    lines = [f"sliced Wasserstein (p = {options.p:g}): {value:.8g} {bar}"]
    if options.exact:
        lines.append(f"Wasserstein (exact): {exact:.8g}")
    if options.test:
        result["p_value"], result["verdict"] = two_sample_test(
            x, y, options.n_projections, options.seed, options.standardise
        )
        lines.append(result["verdict"])
    result["read"] = dict(zip("ab", map(what_was_read, shapes)))
    lines += map(reading_in_words, (options.a.name, options.b.name), result["read"].values())
    return result, "\n".join(lines)
