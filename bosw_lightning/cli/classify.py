"""Give each shape a class and its probability, with a trained classifier. Where the shapes have classes, score it."""

from argparse import ArgumentParser, Namespace

from .arguments import Result, add_choice, add_run, open_model, path, source
from .outputs import add_output, beside, check_outputs, require_suffix, wrote


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("data", type=path, nargs="?", help="a dataset or a file; by default the run's test set")
    add_output(parser, "a CSV with a row for each shape; a confusion matrix is drawn beside it", required=False)
    add_choice(parser, "the dataset", "test, else val, else all")


def run(options: Namespace) -> Result:
    require_suffix(options.output, "labels", ".csv")
    from bosw_lightning.core.plotting import draw_confusion
    from bosw_lightning.core.storage import write_csv
    from bosw_lightning.inference.classification import Classification
    from bosw_lightning.inference.datasets import roots_of, to_be_scored

    model = open_model(options, "classifier")
    picture = beside(options.output, "_confusion.png")
    check_outputs(options, [options.output, picture], options.run, options.data, *roots_of(model))
    classification = Classification(model, *to_be_scored(model, source(options, options.data)))
    if options.output:
        write_csv(options.output, classification.rows)
    picture = picture if classification.counts.any() else None
    if picture:
        draw_confusion(picture, classification.counts, classification.classes)
    lines = [classification.text(lists_shapes=not options.output), *wrote(options.output, picture)]
    return classification.as_dict(), "\n".join(filter(None, lines))
