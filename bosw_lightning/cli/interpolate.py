"""Write the shapes between two, by decoding points on the way from one's code to the other's."""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.errors import require_count

from .arguments import Result, add_run, open_model, path, source
from .outputs import add_output, check_outputs

_MOST_STEPS = 1000
_MOST_DRAWN = 40


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("a", type=path, help="a cloud or mesh")
    parser.add_argument("b", type=path, help="another")
    parser.add_argument("--steps", type=int, default=7, help="shapes to make, with the two ends (default: 7)")
    add_output(parser, "a picture (.png, .pdf or .svg), one .npy, or a folder for a file each")


def run(options: Namespace) -> Result:
    import numpy as np

    from bosw_lightning.core.io.write import CloudWriter
    from bosw_lightning.core.plotting import FIGURE_SUFFIXES, draw_clouds
    from bosw_lightning.inference.sampling import shapes_between

    output = options.output
    is_picture = output.suffix.lower() in FIGURE_SUFFIXES and not output.is_dir()
    require_count("--steps", options.steps, 2, _MOST_DRAWN if is_picture else _MOST_STEPS)
    model = open_model(options, "autoencoder")
    names = [f"{step:03}" for step in range(options.steps)]
    writer = None if is_picture else CloudWriter(output, names, model.preprocessing.dim, [])
    check_outputs(options, writer.files if writer else [output], options.a, options.b, options.run)

    shares = np.linspace(0, 1, options.steps)
    shapes, placed = shapes_between(model, [source(options, options.a), source(options, options.b)], shares)
    if writer:
        writer.write(placed)
    else:
        titles = [options.a.name, *(f"{share:.2f}" for share in shares[1:-1]), options.b.name]
        draw_clouds(output, {"": list(shapes)}, titles)
    return {"clouds": options.steps}, f"Wrote {options.steps} shapes to {output}."
