"""Score a trained autoencoder on a dataset: overall, for each class, and for each shape.

Scores are in the model's frame, where a cloud fills the unit ball, so they match those of training.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from bosw_lightning.core.errors import BoswError

from .arguments import Result, add_choice, add_run, chosen, path
from .outputs import add_output, check_outputs, require_suffix, wrote
from .report import add_picture, beside, by_class, means_of, table, with_errors, worst_of

if TYPE_CHECKING:
    from bosw_lightning.core.datasets.cloudset import CloudSet
    from bosw_lightning.inference import TrainedModel


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("data", type=path, nargs="?", help="a dataset or a file; by default the run's test set")
    add_output(parser, "a CSV with a row for each shape; the worst shapes are drawn beside it", required=False)
    add_picture(parser, ("sw2", "w2", "emd", "chamfer", "worst_point", "fscore"), "sw2")
    add_choice(parser, "the dataset", "test, else val, else all")
    parser.add_argument("--no_exact", action="store_true", help="skip exact transport (w2, emd)")


def _clouds(model: "TrainedModel", options: Namespace) -> tuple["CloudSet", str]:
    from .model_input import open_input, open_own

    if options.data is not None:
        clouds, up_axis = open_input(model, options.data, options, views=True)
        return chosen(clouds, options, clouds.held_out()), up_axis
    if options.split:
        raise BoswError("--split picks from a dataset that you name. Add DATA after the run.")
    clouds, up_axis = open_own(model).test
    return chosen(clouds, options), options.up_axis or up_axis


def _draw(
    picture: Path, model: "TrainedModel", clouds: "CloudSet", rows: list[int], up_axis: str, titles: list[str]
) -> None:
    from bosw_lightning.core.plotting import draw_clouds
    from bosw_lightning.datamodules.batch import target_of
    from bosw_lightning.inference.evaluation import rebuilt_batches

    batches = list(rebuilt_batches(model, clouds, rows, up_axis))
    pairs = [
        with_errors(*pair) for each in batches for pair in zip(each.clouds.cpu().numpy(), target_of(each.batch).numpy())
    ]
    draw_clouds(picture, {"target": [pair[1] for pair in pairs], "reconstruction": [pair[0] for pair in pairs]}, titles)


def run(options: Namespace) -> Result:
    import dataclasses

    from bosw_lightning.core.plotting import FIGURE_SUFFIXES
    from bosw_lightning.core.storage import write_csv

    picture, by = options.picture or beside(options.output, "_worst.png"), options.worst_by
    require_suffix(options.output, "scores", ".csv")
    require_suffix(picture, "a figure", *FIGURE_SUFFIXES)
    if options.no_exact and by in ("w2", "emd"):
        raise BoswError(f"--worst_by {by} needs exact transport. Leave out --no_exact.")
    from bosw_lightning.inference.evaluation import MEANS, score_shapes

    from .model_input import open_model, own_roots

    model = open_model(options, "autoencoder")
    check_outputs(options, [options.output, picture], options.run, options.data, *own_roots(model))
    model.preprocessing = dataclasses.replace(model.preprocessing, classes=())
    clouds, up_axis = _clouds(model, options)
    rows = score_shapes(model, clouds, up_axis, exact=not options.no_exact)
    if options.output:
        write_csv(options.output, [{"name": e.name, "class": e.label, **row} for e, row in zip(clouds.entries, rows)])
    if picture:
        worst = worst_of(rows, by)
        _draw(
            picture,
            model,
            clouds,
            worst,
            up_axis,
            [f"{clouds.entries[at].name}\n{by} {rows[at][by]:.3g}" for at in worst],
        )
    named = [{f"val/{name}": value for name, value in row.items()} for row in rows]
    names = [f"val/{name}" for name in MEANS]
    overall, classes = means_of(named, names), by_class(named, [entry.label for entry in clouds.entries], names)
    lines = table(classes, overall, len(rows)) + wrote(options.output, picture)
    return overall | {"clouds": len(rows), "classes": classes}, "\n".join(lines)
