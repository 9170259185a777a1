"""Make new shapes with a trained autoencoder: fit a Gaussian mixture to the codes of its training shapes, and decode.

They are in the model's frame: centred, Y up, and about the size of the unit ball.
"""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.errors import require_count

from .arguments import Result, add_choice, add_run, open_model, path, source
from .outputs import add_output, check_outputs, require_figure, wrote

_ROW = 8  # shapes in a row of the picture


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("data", type=path, nargs="?", help="the shapes to imitate; by default the run's training set")
    parser.add_argument("-n", type=int, default=400, help="how many to make (default: 400)")
    add_output(parser, "one .npy, or a folder for a file each; the first few are drawn beside it")
    parser.add_argument("--picture", type=path, help="where to draw them: .png, .pdf or .svg")
    parser.add_argument("--components", type=int, default=16, help="of the mixture, at most (default: 16)")
    parser.add_argument("--seed", type=int, default=0)
    add_choice(parser, "the dataset", "train")


def run(options: Namespace) -> Result:
    require_count("-n", options.n, most=100_000)
    require_count("--components", options.components)
    require_count("--seed", options.seed, 0, 2**32 - 1)
    from bosw_lightning.core.io.write import CloudWriter
    from bosw_lightning.core.plotting import draw_clouds
    from bosw_lightning.inference.datasets import roots_of
    from bosw_lightning.inference.sampling import sample_shapes

    model = open_model(options, "autoencoder")
    inputs = [options.data] if options.data else roots_of(model)
    writer = CloudWriter(
        options.output, [f"{number:05}" for number in range(options.n)], model.preprocessing.dim, inputs
    )
    picture = options.picture or options.output.absolute().with_suffix(".png")
    require_figure(picture)
    check_outputs(options, [*writer.files, picture], options.run, *inputs)

    shapes = sample_shapes(model, source(options, options.data), options.n, options.components, options.seed)
    writer.write(shapes)
    rows = {"": list(shapes[:_ROW])}
    if len(shapes) >= 2 * _ROW:
        rows[" "] = list(shapes[_ROW : 2 * _ROW])
    draw_clouds(picture, rows)
    return {"clouds": options.n}, "\n".join([f"Made {options.n:,} shapes.", *wrote(options.output, picture)])
