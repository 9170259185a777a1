"""Put several runs in one table and one plot. Runs that differ only in their seed give a mean and a deviation."""

from argparse import ArgumentParser, Namespace

from .arguments import Result, path
from .outputs import add_output, check_outputs, require_figure, unused_name, wrote


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", type=path, nargs="+", metavar="RUN", help="the runs' folders")
    add_output(parser, "the plot: .png, .pdf or .svg (default: a new file compare.png, or compare-2.png, ...)", False)


def run(options: Namespace) -> Result:
    output = options.output or unused_name("compare", ".png")
    require_figure(output)
    check_outputs(options, [output])
    from bosw_lightning.studies.comparison import compare

    summary, grid = compare(list(dict.fromkeys(options.runs)), output)
    return summary | {"output": str(output)}, "\n".join([grid.text(), *wrote(output)])
