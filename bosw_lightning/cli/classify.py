"""Give each shape a class and its probability, with a trained classifier. Where the shapes have classes, score it."""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.errors import log

from .arguments import Result, add_choice, add_run, chosen, path
from .outputs import add_output, check_outputs, require_suffix, wrote
from .report import beside, by_class, means_of, table


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("data", type=path, nargs="?", help="a dataset or a file; by default the run's test set")
    add_output(parser, "a CSV with a row for each shape; a confusion matrix is drawn beside it", required=False)
    add_choice(parser, "the dataset", "test, else val, else all")


def run(options: Namespace) -> Result:
    require_suffix(options.output, "labels", ".csv")
    import numpy as np

    from bosw_lightning.core.plotting import draw_confusion
    from bosw_lightning.core.storage import write_csv

    from .model_input import open_input, open_model, open_own, own_roots, with_progress

    model = open_model(options, "classifier")
    check_outputs(options, [options.output], options.run, options.data, *own_roots(model))
    whole, up_axis = open_input(model, options.data, options) if options.data else open_own(model).test
    clouds, numbers = chosen(whole, options, whole.held_out()), {name: at for at, name in enumerate(model.classes)}
    known = [at for at, entry in enumerate(clouds.entries) if entry.label in numbers]
    picture = beside(options.output, "_confusion.png") if known else None
    check_outputs(options, [picture], options.run, options.data)
    if len(clouds) < len(whole) and not options.split:
        log.info(f"Classifying {len(clouds):,} of {len(whole):,} shapes. --split all takes every split.")
    if strange := [name for name in clouds.classes() if name not in numbers]:
        log.warning(f"The classifier does not know the class '{strange[0]}'. Such shapes count in no accuracy.")
    found = model.probabilities(with_progress(clouds, "Classifying"), options.up_axis or up_axis)
    rows = [
        {
            "name": entry.name,
            "class": model.classes[own.argmax()],
            "probability": float(own.max()),
            "true_class": entry.label,
        }
        for entry, own in zip(clouds.entries, found)
    ]
    if options.output:
        write_csv(options.output, rows)
    result, lines = {"clouds": len(rows)}, [f"{row['probability']:.3f}  {row['class']}  {row['name']}" for row in rows]
    if known:
        hits = [{"accuracy": float(rows[at]["class"] == rows[at]["true_class"])} for at in known]
        classes = by_class(hits, [clouds.entries[at].label for at in known], ["accuracy"])
        overall, mean = means_of(hits, ["accuracy"]), means_of(list(classes.values()), ["accuracy"])["accuracy"]
        result |= overall | {"class_accuracy": mean, "classes": classes}  # type: ignore[arg-type]
        lines = [*table(classes, overall, len(known)), f"The mean over classes is {mean:.2%}."]
    elif options.output:
        lines = []
    if picture:
        counts = np.zeros((len(numbers), len(numbers)), int)
        np.add.at(counts, ([numbers[clouds.entries[at].label] for at in known], found[known].argmax(1)), 1)
        draw_confusion(picture, counts, model.classes)
    return result, "\n".join(lines + wrote(options.output, picture))
