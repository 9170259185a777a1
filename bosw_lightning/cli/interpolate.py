"""Write the shapes between two, by decoding points on the way from one's code to the other's."""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.errors import BoswError, require_count

from .arguments import Result, add_run, path
from .outputs import add_output, check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("a", type=path, help="a cloud or mesh")
    parser.add_argument("b", type=path, help="another")
    parser.add_argument("--steps", type=int, default=7, help="shapes to make, with the two ends (default: 7)")
    add_output(parser, "a picture (.png, .pdf or .svg), one .npy, or a folder for a file each")


def run(options: Namespace) -> Result:
    require_count("--steps", options.steps, 2, 1000)
    import numpy as np
    import torch

    from bosw_lightning.core.io import write_cloud
    from bosw_lightning.core.plotting import FIGURE_SUFFIXES, draw_clouds
    from bosw_lightning.inference.sampling import like_codes

    from .model_input import open_model, open_one

    output, suffix = options.output, "" if options.output.is_dir() else options.output.suffix.lower()
    if suffix not in ("", ".npy", *FIGURE_SUFFIXES):
        raise BoswError(f"{output} cannot hold several clouds. Name a picture, an .npy file or a folder.")
    if suffix in FIGURE_SUFFIXES:
        require_count("--steps of a picture", options.steps, 2, 40)
    model = open_model(options, "autoencoder")
    kind = "ply" if model.preprocessing.dim == 3 else "npy"
    files = [output] if suffix else [output / f"{step:03}.{kind}" for step in range(options.steps)]
    check_outputs(options, files, options.a, options.b, options.run)
    ends = [open_one(model, given, options)[0] for given in (options.a, options.b)]
    batches = list(model.batches(ends, options.up_axis or model.preprocessing.up_axis))
    first, last = np.concatenate([batch.codes.numpy() for batch in batches])
    shares = np.linspace(0, 1, options.steps)
    clouds = model.decode(like_codes(np.outer(1 - shares, first) + np.outer(shares, last), np.stack([first, last])))
    if suffix in FIGURE_SUFFIXES:
        draw_clouds(
            output, {"": list(clouds)}, [options.a.name, *(f"{share:.2f}" for share in shares[1:-1]), options.b.name]
        )
    else:  # each end lies where its input does
        a, b = np.concatenate(
            [batch.frames.restore(torch.from_numpy(clouds)[:, None]) for batch in batches], 1
        ).swapaxes(0, 1)
        placed = a + shares[:, None, None] * (b - a)
        for file, points in zip(files, [placed] if suffix else placed):
            write_cloud(file, points)
    return {"clouds": options.steps}, f"Wrote {options.steps} shapes to {output}."
