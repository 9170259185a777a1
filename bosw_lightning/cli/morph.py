"""Move one cloud onto another. With equal sizes, each point lands on a point of its own."""

from argparse import ArgumentParser, Namespace

from .arguments import Result, add_mesh_points, add_reading, path, read_pair, reading
from .outputs import add_output, check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("source", type=path)
    parser.add_argument("target", type=path)
    add_output(parser, "the moved points, in the source's order: .npy, text, or .ply, which keeps a PLY's colours")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--max_slices", type=int, default=200_000, help="stop here at the latest (default: %(default)s)"
    )
    add_mesh_points(parser, 2048)
    add_reading(parser, datasets=False)


def run(options: Namespace) -> Result:
    from bosw_lightning.core.io import ReadOptions, check_cloud_suffix, read_shape, write_cloud

    check_outputs(options, [options.output], options.source, options.target)
    _, (source, target) = read_pair(options, options.source, options.target)
    check_cloud_suffix(options.output, source.shape[1])
    from bosw_lightning.nn.tools.estimate import estimate_distance
    from bosw_lightning.nn.tools.morph import morph

    points, slices = morph(source, target, seed=options.seed, max_slices=options.max_slices)
    is_ply = options.source.suffix.lower() == options.output.suffix.lower() == ".ply"
    shape = read_shape(options.source, ReadOptions(features=("colors",), **reading(options))) if is_ply else None
    colors = shape.cloud(options.n_points, features=["colors"])[:, 3:] if shape and shape.features else None
    write_cloud(options.output, points.numpy(), colors)
    left = estimate_distance(points, target, n_projections=16).value
    text = f"Wrote {options.output} after {slices:,} slices. SW2 is now {left:.3g}."
    return {"slices": slices, "sliced_wasserstein": left}, text
