"""Add the unseen side to a depth scan of one object, or to each scan in a folder.

Every measured point stays in the scan's own coordinates, with its colour, normal and intensity. The added points follow
them, and a PLY marks each with scalar_added. The run must have been trained for completion, as with complete.yaml.
"""

from argparse import ArgumentParser, Namespace

from .arguments import Result, add_run, open_model, path, reading
from .outputs import add_output, check_outputs, require_figure, wrote


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser, up_axis=False)
    parser.add_argument("scan", type=path, help="a file, a folder or a manifest")
    add_output(parser, "for a file: .ply, .npy or text; for a folder: a new folder")
    text = "the camera's place, such as 0,0,0; by default a PCD's viewpoint, else it is found with the model"
    parser.add_argument("--camera", nargs="+", metavar="X,Y,Z", help=text)
    text = "what is up: x, y, z, -x, -y, -z or a vector; by default it is found with the model"
    parser.add_argument("--up", "--up_axis", help=text)
    parser.add_argument("--picture", type=path, help="draw the measured and the added points: .png, .pdf or .svg")


def run(options: Namespace) -> Result:
    from bosw_lightning.core.io.write import CloudWriter
    from bosw_lightning.inference.scans import complete_files, scans_in

    scans = scans_in(options.scan, reading(options))
    files = CloudWriter(options.output, list(scans), 3, [options.scan], is_one=True).files
    require_figure(options.picture)
    check_outputs(options, [*files, options.picture], options.scan, options.run)
    model = open_model(options)
    model.require_completion()
    camera = options.camera and ",".join(options.camera).replace(",,", ",")

    targets = dict(zip(scans.values(), files))
    counts = complete_files(model, targets, reading(options), options.picture, camera=camera, up=options.up)
    lines = ["Kept {measured:,} measured points of {scans:,} scan(s), and added {added:,}.".format(**counts)]
    if files[0].suffix.lower() != ".ply":
        lines.append("Only a PLY holds colours, normals and marks. Here the added points are the last rows.")
    return counts, "\n".join([*lines, *wrote(options.output, options.picture)])
