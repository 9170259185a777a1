"""Score a trained autoencoder on a dataset: overall, for each class, and for each shape.

Scores are in the model's frame, where a cloud fills the unit ball, so they match those of training.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from .._support.errors import BoswError, log
from .arguments import Result, add_output, add_run, check_output, path

if TYPE_CHECKING:
    from ..data.cloudset import CloudSet
    from ..inference import TrainedModel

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


def _chosen(model: "TrainedModel", options: Namespace) -> tuple["CloudSet", str]:
    from ..data.options import DataOptions, open_sets
    from .model_input import open_input

    if options.data is None:
        if options.split:
            raise BoswError("--split picks from a dataset that you name. Add DATA after the run.")
        if model.data_options is None:
            raise BoswError("this model was trained on a loader of your own. Name a dataset after the run.")
        try:
            sets = open_sets(DataOptions(**model.data_options))
        except BoswError as error:
            raise BoswError(
                f"cannot open the run's own data ({str(error).rstrip('.')}). Name a dataset after the run."
            ) from None
        if model.fingerprint not in (None, sets.train.fingerprint()):
            log.warning(
                "The run's data has changed, or is now read differently. These scores may not compare with its own."
            )
        clouds, up_axis = sets.evaluation, options.up_axis or sets.eval_up_axis
    else:
        clouds, up_axis = open_input(model, options.data, options, views=True)
        if options.split is None:
            clouds = clouds.held_out() or clouds
        elif options.split != "all":
            if options.split not in clouds.splits():
                raise BoswError(
                    f"{clouds.source} has no '{options.split}' split. Use --split {' or '.join(clouds.splits())}."
                )
            clouds = clouds.where(lambda entry: (entry.split or "train") == options.split)
    if options.categories:
        clouds = clouds.of_classes(",".join(options.categories).split(","), "categories")
    return clouds, up_axis


def run(options: Namespace) -> Result:
    picture: Path | None = options.picture or (
        options.output and options.output.with_name(f"{options.output.stem}_worst.png")
    )
    if options.output and options.output.suffix.lower() != ".csv":
        raise BoswError(f"{options.output}: scores are written as CSV. End the name in .csv.")
    for output in (options.output, picture):
        check_output(options, output, options.data, options.run)
    from .._support.storage import write_csv
    from ..inference.evaluation import means_of, rebuilt_batches, score_shapes
    from ..plotting import check_figure_suffix, draw_clouds
    from .model_input import open_model

    if picture:
        check_figure_suffix(picture)
    model = open_model(options)
    clouds, up_axis = _chosen(model, options)
    rows = score_shapes(model, clouds, up_axis, exact=not options.no_exact)
    if options.output:
        write_csv(options.output, [{"name": e.name, "class": e.label, **row} for e, row in zip(clouds.entries, rows)])
    if picture:
        worst = sorted(range(len(rows)), key=lambda at: -rows[at]["sw2"])[:_WORST]
        batches = list(rebuilt_batches(model, clouds, worst, up_axis))
        drawn = {
            "input": [example.cloud for batch in batches for example in batch.examples],
            "reconstruction": [cloud for batch in batches for cloud in batch.clouds.cpu().numpy()],
        }
        draw_clouds(picture, drawn, [f"{clouds.entries[at].name}\nSW2 {rows[at]['sw2']:.3f}" for at in worst])

    groups = {label: [row for e, row in zip(clouds.entries, rows) if e.label == label] for label in clouds.classes()}
    lines = [f"{'class':<18}{'clouds':>7}" + "".join(f"{name:>13}" for name in means_of(rows))]
    for label, members in [*groups.items(), ("all", rows)]:
        lines.append(
            f"{label:<18}{len(members):>7}" + "".join(f"{value:>13.5f}" for value in means_of(members).values())
        )
    lines += [f"Wrote {output}." for output in (options.output, picture) if output]
    classes = {label: means_of(members) | {"clouds": len(members)} for label, members in groups.items()}
    return means_of(rows) | {"clouds": len(rows), "classes": classes}, "\n".join(lines)
