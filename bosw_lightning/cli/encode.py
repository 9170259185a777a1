"""Write each shape's latent code, with its name, class and split, and the centre and scale taken out of it."""

from argparse import ArgumentParser, Namespace

from .arguments import Result, add_run, open_model, path, source
from .outputs import add_output, check_outputs, require_suffix


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("input", type=path, help="a file or a dataset")
    add_output(parser, "an .npz with codes, names, labels, splits, centres, scales and rotations")


def run(options: Namespace) -> Result:
    require_suffix(options.output, "codes", ".npz")
    check_outputs(options, [options.output], options.input, options.run)
    from bosw_lightning.core.storage import write_arrays
    from bosw_lightning.inference.search import described_codes

    arrays = described_codes(open_model(options), source(options, options.input))
    write_arrays(options.output, arrays)
    return {"clouds": len(arrays["codes"])}, f"Wrote {len(arrays['codes']):,} codes to {options.output}."
