"""Give an image the colours of another, at full resolution."""

from argparse import ArgumentParser, Namespace

from .arguments import Result, path
from .outputs import add_output, check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("source", type=path, help="the image to recolour")
    parser.add_argument("style", type=path, help="the image whose colours it gets")
    add_output(parser, ".png, .jpg, .webp or .tif")
    parser.add_argument("--strength", type=float, default=1.0, help="from 0, no change, to 1 (default: 1)")
    parser.add_argument("--seed", type=int, default=0)


def run(options: Namespace) -> Result:
    from bosw_lightning.core.io.images import check_image_suffix, read_image, write_image

    check_outputs(options, [options.output], options.source, options.style)
    source = read_image(options.source)
    style = read_image(options.style)
    check_image_suffix(options.output, source)
    from bosw_lightning.nn.tools.recolor import transfer_colors

    write_image(options.output, transfer_colors(source, style, options.strength, options.seed))
    return {"output": str(options.output)}, f"Wrote {options.output}."
