"""Move one cloud onto another. With equal sizes, each point lands on a point of its own."""

from argparse import ArgumentParser, Namespace

from .arguments import Result, add_output, add_reading, check_output, path, read_pair


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("source", type=path)
    parser.add_argument("target", type=path)
    add_output(parser, "the moved points, in the source's order: .npy, text, or .ply, which keeps a PLY's colours")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--max_slices", type=int, default=200_000, help="stop here at the latest (default: %(default)s)"
    )
    add_reading(parser, mesh_points=2048)


def run(options: Namespace) -> Result:
    from ..io import check_cloud_suffix, read_shape, write_cloud

    check_output(options, options.output, options.source, options.target)
    source, target = read_pair(options, options.source, options.target)
    check_cloud_suffix(options.output, source.shape[1])
    from ..tools.estimate import estimate_distance
    from ..tools.morph import morph

    points, slices = morph(source, target, seed=options.seed, max_slices=options.max_slices)
    is_ply = options.source.suffix.lower() == options.output.suffix.lower() == ".ply"
    colors = read_shape(options.source, colors=True).cloud_colors(options.n_points) if is_ply else None
    write_cloud(options.output, points.numpy(), colors)
    left = estimate_distance(points, target, n_projections=16).value
    text = f"Wrote {options.output} after {slices:,} slices. SW2 is now {left:.3g}."
    return {"slices": slices, "sliced_wasserstein": left}, text
