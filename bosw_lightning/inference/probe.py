"""How well the codes tell classes apart: a linear support vector machine, as the field uses to compare autoencoders."""

from typing import Any, NamedTuple

import numpy as np
import torch

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.core.errors import BoswError, log, without_warnings
from bosw_lightning.datamodules.batch import input_of, read_batch
from bosw_lightning.datamodules.preprocessing import applied

from .datasets import Source, open_input, unseen, with_progress
from .model import TrainedModel

STRENGTHS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)  # values of C, for codes of about 30 in length
_FOLDS = 3
_MOST_GRAM_ROWS = 20_000  # 3.2 GB


class Probe(NamedTuple):
    accuracy: float
    class_accuracy: float  # the mean over classes
    strength: float


@torch.no_grad()
def forget_training(model: TrainedModel, clouds: CloudSet, up_axis: str) -> None:
    """Give the encoder random weights. Its batch norms see some clouds first, or the baseline would be unfairly low."""
    torch.manual_seed(0)
    encoder = model.network.encoder
    preprocessing = model.preprocessing
    for layer in encoder.modules():
        getattr(layer, "reset_parameters", lambda: None)()
        if not hasattr(layer, "reset_parameters"):
            for weights in layer.parameters(recurse=False):
                weights.normal_(std=0.02)
    encoder.train()
    for rows in np.random.default_rng(0).integers(len(clouds), size=(64, 32)):
        encoder(
            input_of(applied(preprocessing.in_use(up_axis), read_batch(clouds, rows, (), None))[0]).to(model.device)
        )
    encoder.eval()


def linear_probe(codes: np.ndarray, labels: np.ndarray, test_codes: np.ndarray, test_labels: np.ndarray) -> Probe:
    """The scaling and the regularisation come from the training split alone, the latter by cross-validation."""
    from joblib import parallel_config
    from sklearn.metrics import balanced_accuracy_score
    from sklearn.model_selection import GridSearchCV, StratifiedKFold
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    scaler = StandardScaler().fit(codes)
    length = 30 / codes.shape[1] ** 0.5
    train, test = (length * scaler.transform(part).astype(np.float64) for part in (codes, test_codes))
    machine = SVC(C=1.0, kernel="linear")
    if len(train) <= _MOST_GRAM_ROWS:  # far faster than letting libsvm find it
        machine = SVC(C=1.0, kernel="precomputed")
        test = test @ train.T
        train = train @ train.T
    folds = min(_FOLDS, int(np.sort(np.unique(labels, return_counts=True)[1])[-2]))  # each fold needs two classes
    with without_warnings(), parallel_config("threading"):  # a class may be rare, or untested
        if folds > 1:
            splits = StratifiedKFold(folds, shuffle=True, random_state=0)
            machine = GridSearchCV(machine, {"C": STRENGTHS}, cv=splits, n_jobs=2).fit(train, labels).best_estimator_
        else:
            machine.fit(train, labels)
        predicted = machine.predict(test)
        return Probe(
            float((predicted == test_labels).mean()), float(balanced_accuracy_score(test_labels, predicted)), machine.C
        )


def probe(model: TrainedModel, source: Source, is_untrained: bool) -> dict[str, Any]:
    """The test split is scored without what the run trained on, and without copies of what the probe is fitted to."""
    clouds, up_axis = open_input(model, source)
    clouds = clouds.where(lambda entry: bool(entry.label))
    train = clouds.of_split("train")
    if len(train.classes()) < 2:
        raise BoswError(f"{source.path} needs at least two classes in its training split. Give each class a folder.")
    if not clouds.held_out():
        raise BoswError(f"{source.path} has no test split. Put some shapes of each class in folders named test.")
    test, _, trained_on = unseen(model, clouds.held_out(), up_axis)
    pose = model.preprocessing.pose(up_axis)
    is_copy = test.is_among(train.distinct_signatures(pose), pose)
    if is_copy.all():
        raise BoswError(f"{source.path}: every test shape is a copy of one in its training split. Test on others.")
    test = test.only(~is_copy)
    if is_copy.any():
        trained_on = (trained_on or 0) + int(is_copy.sum())

    if is_untrained:
        forget_training(model, train, up_axis)
    codes = [model.codes(with_progress(part, "Encoding"), up_axis) for part in (train, test)]
    labels = [np.array([entry.label for entry in part.entries]) for part in (train, test)]
    log.info("Choosing the regularisation by cross-validation on the training split.")
    accuracies = linear_probe(codes[0], labels[0], codes[1], labels[1])
    scores = {"accuracy": accuracies.accuracy, "class_accuracy": accuracies.class_accuracy, "C": accuracies.strength}
    return scores | {"fitted": len(train), "clouds": len(test), "trained_on": trained_on, "up_axis": up_axis}
