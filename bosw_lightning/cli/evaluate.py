"""Score a trained autoencoder on a dataset: overall, for each class, and for each shape.

Scores are in the model's frame, where a cloud fills the unit ball, so they match those of training.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from .._support.errors import BoswError
from .arguments import Result, add_output, add_run, check_output, path

_MEANS = ("sw2", "w2", "emd", "chamfer")
_WORST = 8


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("data", type=path, nargs="?", help="a dataset or a file; by default the run's evaluation set")
    add_output(parser, "a CSV with a row for each shape; the worst shapes are drawn beside it", required=False)
    parser.add_argument("--picture", type=path, help="where to draw the worst shapes: .png, .pdf or .svg")
    parser.add_argument("--split", choices=("train", "val", "test", "all"), help="by default test, else val, else all")
    parser.add_argument("--categories", nargs="+", help="only these classes, by name or synset id")
    parser.add_argument(
        "--no_exact", action="store_true", help="skip exact transport (w2, emd), which takes most of the time"
    )


def _chosen(model: Any, options: Namespace) -> tuple[Any, str]:
    from ..data.options import DataOptions, open_sets
    from .model_input import open_input

    if options.data is None:
        if options.split:
            raise BoswError("--split picks from a dataset that you name. Add DATA after the run.")
        try:
            sets = open_sets(DataOptions(**model._data))
        except BoswError as error:
            raise BoswError(
                f"cannot open the run's own data ({str(error).rstrip('.')}). Name a dataset after the run."
            ) from None
        clouds, up_axis = sets.evaluation, options.up_axis or sets.eval_up_axis
    else:
        clouds, up_axis = open_input(model, options.data, options)
        if options.split is None:
            clouds = clouds.held_out() or clouds
        elif options.split != "all":
            if options.split not in clouds.splits():
                raise BoswError(
                    f"{clouds.source} has no '{options.split}' split. Use --split {' or '.join(clouds.splits())}."
                )
            clouds = clouds.where(lambda entry: (entry.split or "train") == options.split)
    if options.categories:
        clouds = clouds.of_classes(",".join(options.categories).split(","), "--categories")
    return clouds, up_axis


def _means(rows: list[dict[str, Any]]) -> dict[str, float]:
    return {f"val/{name}": sum(row[name] for row in rows) / len(rows) for name in _MEANS if name in rows[0]}


def run(options: Namespace) -> Result:
    picture: Path | None = options.picture or (
        options.output and options.output.with_name(f"{options.output.stem}_worst.png")
    )
    if options.output and options.output.suffix.lower() != ".csv":
        raise BoswError(f"{options.output}: scores are written as CSV. End the name in .csv.")
    for output in (options.output, picture):
        check_output(options, output, options.data, options.run)
    from .._support.storage import write_csv
    from ..inference.model import load_model
    from ..losses.sliced import unbiased_sw2
    from ..plotting import check_figure_suffix, draw_clouds
    from ..tools.exact import for_each_pair, matched_distances, nearest_distances
    from .model_input import with_progress

    if picture:
        check_figure_suffix(picture)
    model = load_model(options.run, options.device)
    clouds, up_axis = _chosen(model, options)
    rows: list[dict[str, Any]] = []
    for batch in model._batches(with_progress(clouds, "Scoring"), up_axis):
        pair = model._decode(batch), batch.clouds
        scores = {"sw2": unbiased_sw2(*pair)}
        if not options.no_exact:
            scores["w2"], scores["emd"] = for_each_pair(matched_distances, *pair).T
        scores["chamfer"], scores["worst_point"] = for_each_pair(nearest_distances, *pair).T
        for at, frame in enumerate(batch.frames):
            entry = clouds.entries[len(rows)]
            values = {name: float(column[at]) for name, column in scores.items()}
            rows.append({"name": entry.name, "class": entry.label, **values, "scale": frame.scale})

    if options.output:
        write_csv(options.output, rows)
    if picture:
        worst = sorted(range(len(rows)), key=lambda at: -rows[at]["sw2"])[:_WORST]
        batches = list(model._batches((clouds[at] for at in worst), up_axis))
        drawn = {
            "input": [cloud for batch in batches for cloud in batch.clouds.cpu().numpy()],
            "reconstruction": [cloud for batch in batches for cloud in model._decode(batch).cpu().numpy()],
        }
        draw_clouds(picture, {**drawn}, [f"{rows[at]['name']}\nSW2 {rows[at]['sw2']:.3f}" for at in worst])

    groups = {label: [row for row in rows if row["class"] == label] for label in clouds.classes()}
    lines = [f"{'class':<18}{'clouds':>7}" + "".join(f"{name:>13}" for name in _means(rows))]
    for label, members in [*groups.items(), ("all", rows)]:
        lines.append(f"{label:<18}{len(members):>7}" + "".join(f"{value:>13.5f}" for value in _means(members).values()))
    lines += [f"Wrote {output}." for output in (options.output, picture) if output]
    classes = {label: _means(members) | {"clouds": len(members)} for label, members in groups.items()}
    return _means(rows) | {"clouds": len(rows), "classes": classes}, "\n".join(lines)
