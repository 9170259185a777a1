"""How well the codes tell classes apart: a linear support vector machine, as the field uses to compare autoencoders."""

import warnings
from typing import NamedTuple

import numpy as np
import torch

from ..data.cloudset import CloudSet
from ..ops.matching import on_threads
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
    for layer in model.network.encoder.modules():
        getattr(layer, "reset_parameters", lambda: None)()
    model.network.encoder.train()
    for rows in np.random.default_rng(0).integers(len(clouds), size=(64, 32)):
        inputs = np.stack([model.preprocessing.apply(clouds[row], up_axis)[0] for row in rows])
        model.network.encoder(torch.from_numpy(inputs).to(model.device))
    model.network.encoder.eval()


def linear_probe(codes: np.ndarray, labels: np.ndarray, test_codes: np.ndarray, test_labels: np.ndarray) -> Probe:
    """The scaling and the regularisation come from the training split alone, the latter by cross-validation."""
    from sklearn.metrics import balanced_accuracy_score
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    scaler = StandardScaler().fit(codes)
    train, test = (
        scaler.transform(part).astype(np.float64) * 30 / codes.shape[1] ** 0.5 for part in (codes, test_codes)
    )
    gram = train @ train.T if len(train) <= _MOST_GRAM_ROWS else None  # far faster than letting libsvm find it

    def predictions(strength: float, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        if len(set(labels[rows])) == 1:
            return np.full(len(others), labels[rows[0]])
        if gram is None:
            return SVC(C=strength, kernel="linear").fit(train[rows], labels[rows]).predict(others)
        return (
            SVC(C=strength, kernel="precomputed")
            .fit(gram[np.ix_(rows, rows)], labels[rows])
            .predict(others @ train[rows].T)
        )

    order = np.lexsort((np.random.default_rng(0).random(len(labels)), labels))  # so each fold has its share of a class
    folds = [order[fold::_FOLDS] for fold in range(min(_FOLDS, len(order)))]

    def right(strength: float) -> int:
        return sum(
            (predictions(strength, np.setdiff1d(order, held), train[held]) == labels[held]).sum() for held in folds
        )

    best = STRENGTHS[int(np.argmax(on_threads(right, STRENGTHS, threads=2)))]
    found = predictions(best, order, test)
    with warnings.catch_warnings(action="ignore"):  # a class may be missing from the test split
        return Probe(float((found == test_labels).mean()), float(balanced_accuracy_score(test_labels, found)), best)
