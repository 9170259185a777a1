"""The classifier of shapes."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from bosw_lightning.callback import TrainerRanks
from bosw_lightning.core.errors import BoswError, option, require_count, require_number
from bosw_lightning.core.plotting import draw_confusion
from bosw_lightning.core.storage import write_csv
from bosw_lightning.datamodules.batch import CloudBatch
from bosw_lightning.datamodules.clouds import PointCloudDataModule
from bosw_lightning.stored.migrate import Checkpoint

from .learner import Learner
from .scoring import Numbering


class Classifier(Learner):
    """Learns each cloud's class, with any encoder.

    It takes a :class:`PointCloudDataModule` with ``labels=True``, or a loader of clouds with their classes' numbers. It
    logs ``train/loss``, and ``accuracy`` and ``class_accuracy``, the mean over classes, under ``val/`` or ``test/``.
    After those, ``confusion[true, predicted]`` holds the counts. It predicts probabilities.

    Args:
        n_classes: How many there are.
        dim: The coordinates of a point.
        n_points: The points of a cloud, which an encoder of your own is tried on.
        n_features: A point's further values, such as colours. A DataModule sets it.
        encoder: graph, patches, pointnet, the import path of your own class (my_file.Mine), or any torch module.
        encoder_options: Keywords for the encoder's class, besides dim and latent_dim.
        latent_dim: The length of a code.
        dropout: In the small network after the code.
        label_smoothing: The share of each label that is spread over all classes.
        optimizer: sgd, adam or adamw.
        lr: The learning rate.
        momentum: SGD's momentum, or Adam's first beta.
        weight_decay: The weight decay.
        schedule: constant, or cosine: a short warm-up, then down to zero at the end of the run.
        compile: Run the network through torch.compile.
    """

    task_name = "classifier"
    monitor = "val/accuracy"
    mode = "max"
    pretrained = ("encoder",)
    linked = ("n_classes", "dim", "n_points", "n_features")
    cosmetic = ("compile",)
    defaults = {"trainer.max_epochs": 60, "data.labels": True, "data.batch_size": 32}

    def __init__(
        self,
        n_classes: int,
        dim: int = 3,
        *,
        n_points: int = 2048,
        n_features: int = 0,
        encoder: str | nn.Module = "graph",
        encoder_options: dict[str, Any] | None = None,
        latent_dim: int = 1024,
        dropout: float = 0.3,
        label_smoothing: float = 0.2,
        optimizer: str = "adamw",
        lr: float = 2e-3,
        momentum: float = 0.9,
        weight_decay: float = 0.05,
        schedule: str = "cosine",
        compile: bool = False,
    ) -> None:
        arguments = self.arguments_in(locals())
        super().__init__(None)
        require_count("n_classes", n_classes, 2)
        require_number(option("model.dropout"), dropout, 0, 0.99)
        require_number(option("model.label_smoothing"), label_smoothing, 0, 1)
        self.build(arguments)
        self.confusion = torch.zeros(n_classes, n_classes, dtype=torch.int64)
        self._counts: list[Tensor] = []

    def _labels(self, batch: CloudBatch) -> Tensor:
        count = self.hparams["n_classes"]
        if batch.label is None:
            raise BoswError(f"a classifier needs each cloud's class. Set {option('data.labels')} to true.")
        if batch.label.is_cpu and not ((batch.label >= 0) & (batch.label < count)).all():
            raise BoswError(
                f"n_classes is {count}, but the labels run from {batch.label.min()} to {batch.label.max()}."
            )
        return batch.label

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        scores, batch = self.run(batch)
        return nn.functional.cross_entropy(scores, self._labels(batch), label_smoothing=self.hparams["label_smoothing"])

    def on_validation_epoch_start(self) -> None:
        self._counts = [torch.zeros_like(self.confusion) for _ in self.scoring_loaders()]
        self._numberings = [Numbering(self.trainer, loader) for loader in self.scoring_loaders()]

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        scores, batch = self.run(batch)
        is_real = torch.from_numpy(self._numberings[dataloader_idx](batch) >= 0)
        cells = self._labels(batch).cpu(), scores.argmax(1).cpu()
        self._counts[dataloader_idx].index_put_(cells, is_real.long(), accumulate=True)

    def on_validation_epoch_end(self) -> None:
        matrices = [TrainerRanks(self.trainer).sum(counts) for counts in self._counts]
        self._counts = []
        self.confusion = matrices[0].clone()
        self.log_scores(
            [
                {"accuracy": matrix.trace() / matrix.sum(), "class_accuracy": (matrix.diag() / matrix.sum(1)).nanmean()}
                for matrix in matrices
            ]
        )

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self.run(batch)[0].float().softmax(1)

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["confusion"] = self.confusion

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_load_checkpoint(checkpoint)
        self.confusion = checkpoint["confusion"].cpu()

    def save_results(self, folder: Path, data: PointCloudDataModule, step: int) -> None:
        counts = self.confusion.numpy()
        rows = []
        for number, (name, row) in enumerate(zip(data.classes, counts.tolist())):
            predicted = {f"as {other}": count for other, count in zip(data.classes, row)}
            rows.append(
                {"class": name, "clouds": sum(row), "accuracy": row[number] / sum(row) if any(row) else ""} | predicted
            )
        write_csv(folder / "figures" / "confusion.csv", rows)
        draw_confusion(folder / "figures" / "confusion.png", counts, data.classes)
