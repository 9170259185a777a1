"""Write each shape's reconstruction, in the input's own coordinates."""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.errors import BoswError

from .arguments import Result, add_run, path
from .outputs import add_output, check_outputs, files_in, is_folder


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("input", type=path, help="a file or a dataset")
    add_output(parser, "for a file: .ply, .npy or text; for a dataset: one .npy, or a new folder for a file each")


def run(options: Namespace) -> Result:
    import numpy as np

    from bosw_lightning.core.io import check_cloud_suffix, write_cloud

    from .model_input import open_input, open_model, with_progress

    output, to_folder = options.output, is_folder(options.output, options.input)
    if not to_folder:
        check_cloud_suffix(output)
        check_outputs(options, [output], options.input, options.run)
    model = open_model(options, "autoencoder")
    clouds, up_axis = open_input(model, options.input, options)
    names = [entry.name for entry in clouds.entries] if to_folder else []
    places = files_in(output, names, ".ply" if clouds.dim == 3 else ".npy")
    check_outputs(options, places, options.input)
    if not to_folder and len(clouds) > 1 and output.suffix.lower() != ".npy":
        raise BoswError(
            f"{output} can hold one cloud, and the input has {len(clouds):,}. Name an .npy file or a folder."
        )
    rebuilt = model.reconstructions(with_progress(clouds, "Reconstructing"), up_axis)
    if to_folder:
        for place, cloud in zip(places, rebuilt):
            write_cloud(place, cloud)
    else:
        is_stack = clouds.layout != "file" and output.suffix.lower() == ".npy"
        write_cloud(output, np.stack(list(rebuilt)) if is_stack else next(rebuilt))
    return {"clouds": len(clouds)}, f"Wrote {len(clouds):,} reconstruction(s) to {output}."
