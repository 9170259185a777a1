"""Write each shape's reconstruction, in the input's own coordinates."""

from argparse import ArgumentParser, Namespace

from .arguments import Result, add_run, open_model, path, source
from .outputs import add_output, check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("input", type=path, help="a file or a dataset")
    add_output(parser, "for a file: .ply, .npy or text; for a dataset: one .npy, or a new folder for a file each")


def run(options: Namespace) -> Result:
    from bosw_lightning.core.io.write import CloudWriter
    from bosw_lightning.inference.datasets import open_input, with_progress

    model = open_model(options, "autoencoder")
    clouds, up_axis = open_input(model, source(options, options.input))
    clouds.entries = [clouds.entries[index] for index in clouds.order()]  # as `score --pair_by order` takes them
    names = [entry.name for entry in clouds.entries]
    writer = CloudWriter(options.output, names, clouds.dim, [options.input], is_one=clouds.layout == "file")
    check_outputs(options, writer.files, options.input, options.run)
    writer.write(model.reconstructions(with_progress(clouds, "Reconstructing"), up_axis))
    return {"clouds": len(clouds)}, f"Wrote {len(clouds):,} reconstruction(s) to {options.output}."
