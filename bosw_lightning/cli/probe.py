"""Fit a linear SVM to the codes of a dataset's training split, and score it on the test split."""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.errors import BoswError, log

from .arguments import Result, add_run, path


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("data", type=path, help="a dataset with classes, and a test or validation split")
    parser.add_argument("--untrained", action="store_true", help="for a baseline, give the encoder random weights")


def run(options: Namespace) -> Result:
    import numpy as np

    from bosw_lightning.inference.probe import forget_training, linear_probe

    from .model_input import open_input, open_model, with_progress

    model = open_model(options)
    clouds, up_axis = open_input(model, options.data, options)
    clouds = clouds.where(lambda entry: bool(entry.label))
    train, test = clouds.where(lambda entry: entry.split in ("train", "")), clouds.held_out()
    if len(train.classes()) < 2:
        raise BoswError(f"{options.data} needs at least two classes in its training split. Give each class a folder.")
    if not test:
        raise BoswError(f"{options.data} has no test split. Put some shapes of each class in folders named test.")
    if options.untrained:
        forget_training(model, train, up_axis)
    codes = [model.codes(with_progress(part, "Encoding"), up_axis) for part in (train, test)]
    labels = [np.array([entry.label for entry in part.entries]) for part in (train, test)]
    log.info("Choosing the regularisation by cross-validation on the training split.")
    found = linear_probe(codes[0], labels[0], codes[1], labels[1])
    text = (
        f"Accuracy {found.accuracy:.2%} on {len(test):,} held-out shapes ({found.class_accuracy:.2%} as a mean over "
        f"classes), after fitting {len(train):,} with C = {found.strength:g}."
    )
    return {"accuracy": found.accuracy, "class_accuracy": found.class_accuracy, "C": found.strength}, text
