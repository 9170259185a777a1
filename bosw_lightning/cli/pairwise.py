"""The sliced Wasserstein distance between every two shapes of a dataset, in their own units, and its closest pairs."""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.errors import BoswError, require_count

from .arguments import Result, add_reading, path, reading
from .outputs import add_output, check_outputs, require_suffix


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("data", type=path, help="a dataset")
    add_output(parser, "an .npz with distances, names, labels and splits", required=False)
    parser.add_argument("-k", type=int, default=10, help="how many of the closest pairs to list (default: 10)")
    parser.add_argument("--n_projections", type=int, default=100, help="directions (default: 100)")
    parser.add_argument("--p", type=float, default=2.0, help="the order (default: 2)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n_points", type=int, default=2048, help="the most points to take of a shape (default: 2048)")
    parser.add_argument(
        "--normalise", action="store_true", help="first centre each shape and scale it into the unit ball"
    )
    parser.add_argument("--device", default="cpu", help="such as cuda (default: cpu)")
    add_reading(parser)


def run(options: Namespace) -> Result:
    require_count("-k", options.k)
    require_count("--n_points", options.n_points, most=1_000_000)
    require_suffix(options.output, "distances", ".npz")
    check_outputs(options, [options.output], options.data)
    import numpy as np

    from bosw_lightning.core.datasets.opening import open_dataset
    from bosw_lightning.core.datasets.prepare import Sampling
    from bosw_lightning.core.frames import in_unit_ball
    from bosw_lightning.core.io import Shape
    from bosw_lightning.core.io.content import naming
    from bosw_lightning.core.io.meaning import as_meant
    from bosw_lightning.core.storage import write_arrays
    from bosw_lightning.nn.tools.duplicates import MOST_SHAPES, NEAR, closest_pairs

    sampling = Sampling(options.n_points, by_radius=False, asks=True, **reading(options))
    shapes = open_dataset(options.data, sampling)
    if not 2 <= len(shapes) <= MOST_SHAPES:
        raise BoswError(f"{options.data} holds {len(shapes):,} shape(s). Name a set of 2 to {MOST_SHAPES:,}.")
    clouds = []
    for entry, cloud in zip(shapes.entries, shapes):
        with naming(entry.name):
            if not np.isfinite(cloud).all():
                raise BoswError("it holds NaN or infinity. Remove or repair it.")
            clouds.append(sampling.thin(as_meant(Shape(cloud), sampling).points))
    clouds = list(map(in_unit_ball, clouds)) if options.normalise else clouds
    slicing = {"n_projections": options.n_projections, "p": options.p, "seed": options.seed}
    distances, pairs, near = closest_pairs(clouds, options.k, options.device, **slicing)

    names = [entry.name for entry in shapes.entries]
    closest = [{"a": names[a], "b": names[b], "distance": distance} for distance, a, b in pairs]
    lines = [f"{pair['distance']:<12.5g} {pair['a']}  {pair['b']}" for pair in closest]
    lines.append(f"{near:,} pair(s) are near-duplicates: closer than {NEAR:.0%} of the shapes' own spread.")
    if options.output:
        write_arrays(options.output, {"distances": distances, **shapes.descriptions()})
        lines.append(f"Wrote {options.output}.")
    return {"closest": closest, "near_duplicates": near, "clouds": len(names)}, "\n".join(lines)
