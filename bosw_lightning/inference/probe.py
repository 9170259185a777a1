"""How well the codes tell classes apart: a linear support vector machine, as the field uses to compare autoencoders."""

import warnings
from typing import NamedTuple

import numpy as np
import torch

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.datamodules.batch import input_of, read_batch
from bosw_lightning.datamodules.preprocessing import applied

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
    encoder, preprocessing = model.network.encoder, model.preprocessing
    for layer in encoder.modules():
        getattr(layer, "reset_parameters", lambda: None)()
        if not hasattr(layer, "reset_parameters"):
            for own in layer.parameters(recurse=False):
                own.normal_(std=0.02)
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

    scaler, length = StandardScaler().fit(codes), 30 / codes.shape[1] ** 0.5
    train, test = (length * scaler.transform(part).astype(np.float64) for part in (codes, test_codes))
    machine = SVC(C=1.0, kernel="linear")
    if len(train) <= _MOST_GRAM_ROWS:  # far faster than letting libsvm find it
        train, test, machine = train @ train.T, test @ train.T, SVC(C=1.0, kernel="precomputed")
    folds = min(_FOLDS, int(np.sort(np.unique(labels, return_counts=True)[1])[-2]))  # each fold needs two classes
    with warnings.catch_warnings(action="ignore"), parallel_config("threading"):  # a class may be rare, or untested
        if folds > 1:
            splits = StratifiedKFold(folds, shuffle=True, random_state=0)
            machine = GridSearchCV(machine, {"C": STRENGTHS}, cv=splits, n_jobs=2).fit(train, labels).best_estimator_
        else:
            machine.fit(train, labels)
        found = machine.predict(test)
        return Probe(
            float((found == test_labels).mean()), float(balanced_accuracy_score(test_labels, found)), machine.C
        )
