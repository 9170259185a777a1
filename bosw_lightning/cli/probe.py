"""Fit a linear SVM to the codes of a dataset's training split, and score it on the test split."""

from argparse import ArgumentParser, Namespace

from .arguments import Result, add_run, open_model, path, source


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("data", type=path, help="a dataset with classes, and a test or validation split")
    parser.add_argument("--untrained", action="store_true", help="for a baseline, give the encoder random weights")


def run(options: Namespace) -> Result:
    from bosw_lightning.inference.datasets import remark_on
    from bosw_lightning.inference.probe import probe

    accuracies = probe(open_model(options), source(options, options.data), options.untrained)
    text = (
        "Accuracy {accuracy:.2%} on {clouds:,} held-out shapes ({class_accuracy:.2%} as a mean over classes), "
        "after fitting {fitted:,} with C = {C:g}."
    )
    return accuracies, f"{text.format(**accuracies)}\n{remark_on(accuracies['trained_on'])}"
