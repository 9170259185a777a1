"""Make new shapes with a trained autoencoder: fit a Gaussian mixture to the codes of its training shapes, and decode.

They are in the model's frame: centred, Y up, and about the size of the unit ball.
"""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.errors import BoswError, require_count

from .arguments import Result, add_choice, add_run, chosen, path
from .outputs import add_output, check_outputs, is_folder, require_suffix, wrote

_SHOWN = 16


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
    from bosw_lightning.core.io import write_cloud
    from bosw_lightning.core.plotting import FIGURE_SUFFIXES, draw_clouds
    from bosw_lightning.inference.sampling import sample_codes

    from .model_input import open_input, open_model, open_own, own_roots, with_progress

    model = open_model(options, "autoencoder")
    sources = [options.data] if options.data else own_roots(model)
    files = [options.output]
    picture = options.picture or options.output.absolute().with_suffix(".png")
    if to_folder := is_folder(options.output, *sources):
        files = [
            options.output / f"{at:05}.{'ply' if model.preprocessing.dim == 3 else 'npy'}" for at in range(options.n)
        ]
    else:
        require_suffix(options.output, "many clouds", ".npy")
    require_suffix(picture, "a figure", *FIGURE_SUFFIXES)
    check_outputs(options, [*files, picture], options.run, *sources)
    if model.preprocessing.completes:
        raise BoswError("this run learnt the codes of partial scans. Name one that was trained on whole shapes.")
    if options.data:
        clouds, up_axis = open_input(model, options.data, options)
    else:
        clouds, up_axis = open_own(model).train, model.preprocessing.up_axis
    if len(clouds := chosen(clouds, options, clouds.of_split("train"))) < 2:
        raise BoswError(f"{clouds.source} gives only one shape to imitate. Name a larger set.")
    codes = model.codes(with_progress(clouds, "Encoding"), up_axis)
    shapes = model.decode(sample_codes(codes, options.n, options.components, options.seed))
    for file, points in zip(files, shapes if to_folder else [shapes]):
        write_cloud(file, points)
    rows = [list(shapes[:8]), list(shapes[8:_SHOWN])] if len(shapes) >= _SHOWN else [list(shapes[:8])]
    draw_clouds(picture, {" " * at: row for at, row in enumerate(rows)})
    lines = [f"Made {options.n:,} shapes from the codes of {len(clouds):,}.", *wrote(options.output, picture)]
    return {"clouds": options.n}, "\n".join(lines)
