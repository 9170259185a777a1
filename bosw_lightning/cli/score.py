"""Score any program's shapes: outputs against their targets, or with --unpaired, samples against a reference set.

Each side is a cloud, a mesh, an array of many clouds, a folder or a manifest. Shapes pair up by name, and two arrays
with no names by order. Several outputs are several methods, for one table. docs/scoring.md defines the scores.
"""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.scoring.options import PAIRINGS

from .arguments import Result, add_choice, add_reading, path
from .outputs import require_suffix, wrote
from .report import ReportFiles, add_scoring, score_options


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("outputs", nargs="+", help="what your program made; or one for each method")
    parser.add_argument("targets", type=path, help="what it should have made, or the reference set")
    parser.add_argument("--unpaired", action="store_true", help="score a generator: mmd, cov and nna")
    text = "order: with numbers in names sorted by value, or as the split's list has them"
    parser.add_argument("--pair_by", choices=PAIRINGS, help=text)
    parser.add_argument(
        "--up_axis", choices=("x", "y", "z"), type=str.lower, help="for pictures; by default the layout's"
    )
    add_scoring(parser)
    add_choice(parser, "the targets", "all")
    add_reading(parser)


def run(options: Namespace) -> Result:
    if options.unpaired:
        require_suffix(options.output, "unpaired scores", ".csv", ".md", ".tex")
        if options.picture:
            raise BoswError("--picture shows the worst pairs, and with --unpaired there are none. Leave it out.")
    choices = score_options(options)
    outputs = ReportFiles(options, *map(path, options.outputs), options.targets)
    from bosw_lightning.core.scoring.files import write_unpaired
    from bosw_lightning.core.scoring.report import Report
    from bosw_lightning.core.scoring.scoring import report_on

    report = report_on(options.outputs, options.targets, choices)
    if isinstance(report, Report):
        return outputs.write(report, {})
    if options.output:
        write_unpaired(options.output, report)
    return report.as_dict(), "\n".join([report.text(), *wrote(options.output)])
