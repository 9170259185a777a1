"""Score any program's shapes: outputs against their targets, or with --unpaired, samples against a reference set.

Each side is a file, an array of many clouds, a folder or a manifest. Files pair up by name, and arrays by order.
Nothing is rescaled unless you ask. docs/scoring.md defines the scores.
"""

import math
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from bosw_lightning.core.errors import BoswError, log, require_count, require_number

from .arguments import Result, add_choice, add_mesh_points, add_reading, chosen, path, reading
from .outputs import add_output, check_outputs, require_suffix, wrote
from .report import add_picture, beside, by_class, means_of, table, with_errors, worst_of

if TYPE_CHECKING:
    import numpy as np

    from bosw_lightning.core.datasets.cloudset import CloudSet

_SCORES = ("cd_l1", "cd_l2", "fscore", "dcd", "hausdorff", "emd", "w2", "sw2")
_PAIRS_AT_ONCE = 16


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("outputs", type=path, help="what your program made")
    parser.add_argument("targets", type=path, help="what it should have made, or the reference set")
    parser.add_argument("--unpaired", action="store_true", help="score a generator: mmd, cov and nna")
    text = "a .csv of each shape's scores; for two files also a .ply or a picture of each point's error"
    add_output(parser, text, required=False)
    add_picture(parser, _SCORES, "cd_l1")
    add = parser.add_argument
    add("--fscore_threshold", type=float, default=0.01, help="in the clouds' units (default: 0.01)")
    add("--tolerance", type=float, default=1e-3, help="of emd and w2; 0 is exact (default: 0.001)")
    add("--no_emd", action="store_true", help="skip optimal transport, which takes most of the time")
    add(
        "--normalise",
        "--normalize",
        action="store_true",
        help="first centre each cloud and scale it into the unit ball",
    )
    add_choice(parser, "the targets", "all")
    add_mesh_points(parser, 2048)
    add_reading(parser)


def _cloud(clouds: "CloudSet", at: int, options: Namespace) -> "np.ndarray":
    from bosw_lightning.datamodules.transforms import in_unit_ball

    return in_unit_ball(clouds[at]) if options.normalise else clouds[at]


def _conventions(options: Namespace) -> str:
    scale = "Each cloud was centred and scaled into the unit ball." if options.normalise else "Nothing was rescaled."
    return f"{scale} A mesh gives {options.n_points:,} points. Lengths are plain, and shares run from 0 to 1."


def _warn_of_frames(outputs: list["np.ndarray"], targets: list["np.ndarray"], options: Namespace) -> None:
    from bosw_lightning.core.scoring.frames import frame_mismatch

    if mismatch := frame_mismatch(outputs, targets, is_paired=not options.unpaired):
        log.warning(f"{options.outputs} and {options.targets} seem to be in different frames: {mismatch}")


def _unpaired(samples: "CloudSet", reference: "CloudSet", options: Namespace) -> Result:
    from bosw_lightning.core.storage import write_csv
    from bosw_lightning.nn.metrics.generation import MOST_CLOUDS, GenerationScores, matched_size

    if min(len(samples), len(reference)) < 2 or len(samples) + len(reference) > MOST_CLOUDS:
        raise BoswError(
            f"--unpaired compares two sets of at least 2 clouds each and at most {MOST_CLOUDS:,} together, and "
            f"these have {len(samples):,} and {len(reference):,}. "
            "Name other sets, or pick with --split and --categories."
        )
    sides = [[_cloud(clouds, at, options) for at in range(len(clouds))] for clouds in (samples, reference)]
    _warn_of_frames(sides[0], sides[1], options)
    metric = GenerationScores(("cd",) if options.no_emd else ("cd", "emd"))
    metric.update(sides[0], real=False)
    metric.update(sides[1], real=True)
    scores, errors = {name: float(value) for name, value in metric.compute().items()}, metric.standard_errors
    if options.output:
        write_csv(
            options.output, [{"score": name, "value": scores[name], "standard_error": errors[name]} for name in scores]
        )
    conventions = f"{_conventions(options)} cd is cd_l2: both mean squared distances, added."
    conventions += "" if options.no_emd else f" emd is the exact W1, on {matched_size(sides[0] + sides[1]):,} points."
    lines = [f"{len(samples):,} samples against {len(reference):,} reference clouds; ± is the sampling error."]
    lines += [f"{name:<8} {value:<11.5g} ± {errors[name]:.2g}" for name, value in scores.items()]
    facts = {
        "standard_errors": errors,
        "samples": len(samples),
        "reference": len(reference),
        "conventions": conventions,
    }
    return scores | facts, "\n".join([*lines, conventions, *wrote(options.output)])


def _write_errors(output: "np.ndarray", target: "np.ndarray", options: Namespace) -> None:
    """CloudCompare takes a property named scalar_... for a field that it can colour by."""
    from bosw_lightning.core.io import write_cloud
    from bosw_lightning.core.plotting import draw_clouds, heat, largest_shown

    drawn = with_errors(output, target)
    if options.output.suffix.lower() == ".ply":
        errors = drawn[0].errors
        assert errors is not None
        write_cloud(options.output, output, heat(errors, largest_shown(errors)), scalar_error=errors.astype("f4"))
    else:
        draw_clouds(options.output, {"": drawn}, [options.outputs.name, options.targets.name])


def _paired(outputs: "CloudSet", targets: "CloudSet", options: Namespace) -> Result:
    from bosw_lightning.core.io import check_cloud_suffix
    from bosw_lightning.core.machine import on_threads
    from bosw_lightning.core.plotting import draw_clouds
    from bosw_lightning.core.progress import progress_bar
    from bosw_lightning.core.scoring.pairing import pair_up
    from bosw_lightning.core.storage import write_csv
    from bosw_lightning.nn.metrics.reconstruction import ReconstructionScores, transport_note

    pairs, rule = pair_up(outputs, targets)
    is_table = options.output is not None and options.output.suffix.lower() == ".csv"
    if options.output and not is_table and len(pairs) > 1:
        raise BoswError(f"{options.output} can show one pair, and there are {len(pairs):,}. End the name in .csv.")
    if options.output and options.output.suffix.lower() == ".ply":
        check_cloud_suffix(options.output, outputs.dim)
    has_classes = targets.classes() or outputs.classes()
    classes_file = beside(options.output, "_classes.csv") if is_table and has_classes else None
    picture = options.picture or (beside(options.output, "_worst.png") if is_table else None)
    check_outputs(options, [picture, classes_file], options.outputs, options.targets)

    def clouds_of(at: int) -> tuple["np.ndarray", "np.ndarray"]:
        return _cloud(outputs, pairs[at][0], options), _cloud(targets, pairs[at][1], options)

    some = [clouds_of(at) for at in range(0, len(pairs), -(-len(pairs) // 64))]
    _warn_of_frames([output for output, _ in some], [target for _, target in some], options)
    names = [name for name in _SCORES if not (options.no_emd and name in ("emd", "w2"))]
    metric = ReconstructionScores(options.fscore_threshold, scores=names, tolerance=options.tolerance)
    rows = []
    notes: dict[str, str] = {}
    with progress_bar(None, "Scoring", total=len(pairs), shown=len(pairs) > 1, unit="pair") as bar:
        for first in range(0, len(pairs), _PAIRS_AT_ONCE):
            part = list(map(clouds_of, range(first, min(first + _PAIRS_AT_ONCE, len(pairs)))))
            for found in on_threads(lambda own: metric.each(*own), part):
                rows.append({name: float(value) for name, value in found.items()})
            notes |= {note[-30:]: note for x, y in part if (note := transport_note(len(x), len(y)))}
            bar.update(len(part))

    labels = [targets.entries[b].label or outputs.entries[a].label for a, b in pairs]
    overall, classes, by = means_of(rows, names), by_class(rows, labels, names), options.worst_by
    if is_table:
        places = [{"name": outputs.entries[a].name, "target": targets.entries[b].name} for a, b in pairs]
        write_csv(options.output, [place | {"class": label} | row for place, label, row in zip(places, labels, rows)])
    elif options.output:
        _write_errors(*clouds_of(0), options)
    if classes_file:
        write_csv(classes_file, [{"class": label} | means for label, means in classes.items()] or [{"class": ""}])
    if picture:
        worst = worst_of(rows, by)
        drawn = [with_errors(*clouds_of(at)) for at in worst]
        titles = [f"{outputs.entries[pairs[at][0]].name}\n{by} {rows[at][by]:.3g}" for at in worst]
        draw_clouds(picture, {"output": [pair[0] for pair in drawn], "target": [pair[1] for pair in drawn]}, titles)
    conventions = f"{rule}{_conventions(options)} cd_l1 is the mean of both mean distances, and cd_l2 the sum of both "
    conventions += f"mean squares. The F-score's threshold is {options.fscore_threshold:g}."
    if not options.no_emd:
        conventions += " ".join([f" emd and w2 are W1 and W2, at most {options.tolerance:.2%} high.", *notes.values()])
    lines = [*table(classes, overall, len(rows)), conventions, *wrote(options.output, classes_file, picture)]
    return overall | {"pairs": len(rows), "classes": classes, "conventions": conventions}, "\n".join(lines)


def run(options: Namespace) -> Result:
    from bosw_lightning.core.datasets.opening import open_dataset
    from bosw_lightning.core.datasets.prepare import Sampling
    from bosw_lightning.core.plotting import FIGURE_SUFFIXES

    require_count("--n_points", options.n_points, most=10_000_000)
    require_number("--fscore_threshold", options.fscore_threshold, 0, strict=True)
    require_number("--tolerance", options.tolerance, 0)
    require_suffix(options.output, "scores", ".csv", *(() if options.unpaired else (".ply", *FIGURE_SUFFIXES)))
    require_suffix(options.picture, "a figure", *FIGURE_SUFFIXES)
    if options.no_emd and options.worst_by in ("emd", "w2"):
        raise BoswError(f"--worst_by {options.worst_by} needs optimal transport. Leave out --no_emd.")
    if options.unpaired and options.picture:
        raise BoswError("--picture shows the worst pairs, and with --unpaired there are none. Leave it out.")
    check_outputs(options, [options.output], options.outputs, options.targets)
    sampling = Sampling(options.n_points, most=math.inf, **reading(options))
    outputs, targets = open_dataset(options.outputs, sampling), chosen(open_dataset(options.targets, sampling), options)
    if outputs.dim != targets.dim:
        raise BoswError(
            f"the points of {options.outputs} have {outputs.dim} coordinates, and those of {options.targets} have "
            f"{targets.dim}. To use the first three of each, add --columns xyz."
        )
    if outputs.dim > 3 and options.columns == "auto":
        log.warning(
            f"All {outputs.dim} columns count as coordinates. If some are normals or colours, add --columns xyz."
        )
    return (_unpaired if options.unpaired else _paired)(outputs, targets, options)
