"""Write each shape's latent code, with its name, class and split, and the centre and scale taken out of it."""

from argparse import ArgumentParser, Namespace

from .arguments import Result, add_run, path
from .outputs import add_output, check_outputs, require_suffix


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("input", type=path, help="a file or a dataset")
    add_output(parser, "an .npz with codes, names, labels, splits, centres, scales and rotations")


def run(options: Namespace) -> Result:
    require_suffix(options.output, "codes", ".npz")
    check_outputs(options, [options.output], options.input, options.run)
    import numpy as np

    from bosw_lightning.core.storage import write_arrays

    from .model_input import open_input, open_model, with_progress

    model = open_model(options)
    clouds, up_axis = open_input(model, options.input, options)
    batches = list(model.batches(with_progress(clouds, "Encoding"), up_axis))
    centres, rotations, scales = (np.concatenate(parts) for parts in zip(*(batch.frames for batch in batches)))
    placing = {"centres": centres[:, 0], "scales": scales.ravel(), "rotations": rotations}
    codes = np.concatenate([batch.codes for batch in batches])
    write_arrays(options.output, {"codes": codes, **placing, **clouds.descriptions()})
    return {"clouds": len(clouds)}, f"Wrote {len(clouds):,} codes to {options.output}."
