"""Write each shape's latent code, with its name, class and split, and the centre and scale taken out of it."""

from argparse import ArgumentParser, Namespace

from .._support.errors import BoswError
from .arguments import Result, add_output, add_run, check_output, path


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("input", type=path, help="a file or a dataset")
    add_output(parser, "an .npz with codes, names, labels, splits, centres, scales and rotations")


def run(options: Namespace) -> Result:
    if options.output.suffix.lower() != ".npz":
        raise BoswError(f"{options.output}: codes are written as NPZ. End the name in .npz.")
    check_output(options, options.output, options.input, options.run)
    import numpy as np

    from .._support.storage import write_arrays
    from .model_input import open_input, open_model, with_progress

    model = open_model(options)
    clouds, up_axis = open_input(model, options.input, options)
    codes, frames = [], []
    for batch in model.batches(with_progress(clouds, "Encoding"), up_axis):
        codes.append(batch.codes.cpu().numpy())
        frames += batch.frames
    centres, rotations, scales = map(np.array, zip(*frames))
    placing = {"centres": centres, "scales": scales, "rotations": rotations}
    write_arrays(options.output, {"codes": np.concatenate(codes), **placing, **clouds.descriptions()})
    return {"clouds": len(clouds)}, f"Wrote {len(clouds):,} codes to {options.output}."
