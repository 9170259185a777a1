"""The flags and the outputs that ``score`` and ``evaluate`` share."""

import dataclasses
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.plotting import FIGURE_SUFFIXES
from bosw_lightning.core.scoring.options import ALIGNMENTS, BY_TRANSPORT, SCORES, ScoreOptions
from bosw_lightning.core.tables import write_tables

from .arguments import Result, path
from .outputs import add_output, beside, check_outputs, require_figure, require_suffix, wrote

if TYPE_CHECKING:
    from bosw_lightning.core.scoring.report import Report, Scores

_TABLES = (".csv", ".md", ".tex")


def add_scoring(parser: ArgumentParser, more_scores: Sequence[str] = ()) -> None:
    text = "a .csv of each shape's scores, or a table (.md, .tex); for one pair also a .ply or a picture of the errors"
    add_output(parser, text, required=False)
    parser.add_argument("--picture", type=path, help="where to draw the worst shapes: .png, .pdf or .svg")
    text = "the score that picks them (default: the first)"
    parser.add_argument("--worst_by", choices=(*SCORES, *more_scores), metavar="SCORE", help=text)

    add = parser.add_argument_group("scoring").add_argument
    add("--scores", metavar="LIST", help="only these, in this order and scale, as '1000*cd_l1,fscore'")
    text = "one or several, as 0.01,0.02 (default: 0.01 for targets that measure from 0.32 to 3.2, and else none)"
    add("--fscore_threshold", metavar="T", help=text)
    add("--tolerance", type=float, default=1e-3, help="of emd and w2; 0 is exact (default: 0.001)")
    add("--no_emd", "--no_exact", action="store_true", help="skip optimal transport, which takes most of the time")
    add("--n_points", type=int, metavar="N", help="give emd, w2, dcd and sw2 on N points of each shape")
    add("--skip_missing", action="store_true", help="score the targets that have an output, and count the others")
    add("--normalise", "--normalize", action="store_true", help="first put each shape into the unit ball")
    add("--align", choices=ALIGNMENTS, help="first move each output onto its target, from any pose")
    add("--in_place", action="store_true", help="with --align: refine the pose as given, and search no other")
    add("--target_frame", action="store_true", help="move both sides by what puts the target into the unit ball")
    add("--voxel", type=float, metavar="SIZE", help="thin both sides to the mean of each cell of a grid")
    add("--max_distance", type=float, metavar="D", help="the means leave out distances of D and more")
    add("--between_samples", action="store_true", help="measure to a mesh's samples, as papers do, not to its faces")


def score_options(options: Namespace) -> ScoreOptions:
    names = (setting.name for setting in dataclasses.fields(ScoreOptions))
    return ScoreOptions(**{name: getattr(options, name) for name in names if hasattr(options, name)})


class ReportFiles:
    """Making it checks the names, before any work."""

    def __init__(self, options: Namespace, *inputs: Path | None) -> None:
        self.options = options
        self.output = options.output
        require_suffix(self.output, "scores", *_TABLES, ".ply", *FIGURE_SUFFIXES)
        require_figure(options.picture)
        if options.no_emd and options.worst_by in BY_TRANSPORT:
            raise BoswError(f"--worst_by {options.worst_by} needs optimal transport. Leave out --no_emd.")
        self.suffix = self.output.suffix.lower() if self.output else ""
        is_csv = self.suffix == ".csv" and not getattr(options, "unpaired", False)
        self.classes = beside(self.output, "_classes.csv") if is_csv else None
        self.picture = options.picture or (beside(self.output, "_worst.png") if is_csv else None)
        check_outputs(options, [self.output, self.classes, self.picture], *inputs)

    def write(self, report: "Report", extra: "dict[int, Scores]") -> Result:
        from bosw_lightning.core.scoring import files

        if self.suffix == ".csv":
            files.write_shapes(self.output, report, extra)
        elif self.suffix in _TABLES:
            write_tables(self.output, report.grids(is_for_paper=True), report.notes())
        elif self.output:
            files.write_errors(self.output, report)
        classes = self.classes if report.labels or report.has_several else None
        if classes:
            files.write_classes(classes, report)
        if self.picture and report.names:
            files.draw_worst(self.picture, report, self.options.worst_by or report.names[0], extra)
        return report.as_dict(), "\n".join([report.text(), *wrote(self.output, classes, self.picture)])
