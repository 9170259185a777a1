"""Put several runs in one table and one plot. Runs that differ only in their seed give a mean and a deviation."""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.plotting import FIGURE_SUFFIXES

from .arguments import Result, path
from .outputs import add_output, check_outputs, require_suffix, unused_name, wrote


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", type=path, nargs="+", metavar="RUN", help="the runs' folders")
    add_output(parser, "the plot (.png, .pdf, .svg) or the table (.md, .tex); by default a new compare.png", False)


def run(options: Namespace) -> Result:
    output = options.output or unused_name("compare", ".png")
    require_suffix(output, "a comparison", *FIGURE_SUFFIXES, ".md", ".tex")
    check_outputs(options, [output])
    from bosw_lightning.studies.comparison import compare

    summary, grids = compare(list(dict.fromkeys(options.runs)), output)
    return summary | {"output": str(output)}, "\n".join(["\n\n".join(grid.text() for grid in grids), *wrote(output)])
