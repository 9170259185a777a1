"""Write each shape's reconstruction, in the input's own coordinates."""

import re
from argparse import ArgumentParser, Namespace
from pathlib import Path, PurePosixPath

from .._support.errors import BoswError
from .arguments import Result, add_output, add_run, check_output, path


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("input", type=path, help="a file or a dataset")
    add_output(parser, "for a file: .ply, .npy or text; for a dataset: one .npy, or a new folder for a file each")


def _places(folder: Path, names: list[str], suffix: str) -> list[Path]:
    """A file for each name. Names may come from a stored dataset, so none can lead out of the folder."""
    places, taken = [], set()
    for name in names:
        parts = [re.sub(r'[<>:"\\|?*\x00-\x1f]', "_", part) for part in PurePosixPath(name).parts if part.strip("./")]
        stem = (
            re.sub(r"\.\w+(\[\d+\])?$", lambda found: f"_{found[1][1:-1]}" if found[1] else "", "/".join(parts))
            or "shape"
        )
        while stem.casefold() in taken:
            stem += "_"
        taken.add(stem.casefold())
        places.append(folder / f"{stem}{suffix}")
    return places


def run(options: Namespace) -> Result:
    import numpy as np

    from ..io import check_cloud_suffix, write_cloud
    from .model_input import open_input, open_model, with_progress

    output = options.output
    to_folder = output.is_dir() or not output.suffix
    if not to_folder:
        check_cloud_suffix(output)
        check_output(options, output, options.input, options.run)
    elif options.input.exists() and options.input.resolve() in (output.resolve(), *output.resolve().parents):
        raise BoswError(f"{output} is inside the input, whose files could be lost. Choose a folder outside it.")
    model = open_model(options)
    clouds, up_axis = open_input(model, options.input, options)
    names = [entry.name for entry in clouds.entries] if to_folder else []
    places = _places(output, names, ".ply" if clouds.dim == 3 else ".npy")
    for place in places:
        check_output(options, place, options.input)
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
