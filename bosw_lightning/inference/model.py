"""A trained network, with its run's preprocessing. It needs neither Lightning nor the training loss."""

import functools
import os
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bosw_lightning.core.clouds import clouds_in
from bosw_lightning.core.errors import BoswError, unknown
from bosw_lightning.core.frames import UP_AXES
from bosw_lightning.core.imports import require_allowed
from bosw_lightning.core.io import Shape, read_shape
from bosw_lightning.core.io.content import naming
from bosw_lightning.datamodules.batch import from_arrays, input_of
from bosw_lightning.datamodules.preprocessing import Preprocessing, applied
from bosw_lightning.datamodules.transforms import Frames
from bosw_lightning.nn.devices import usable_device
from bosw_lightning.nn.models import Network
from bosw_lightning.nn.models.network import load_weights
from bosw_lightning.nn.models.trial import require_as_trained
from bosw_lightning.nn.ops import Array, Clouds
from bosw_lightning.nn.ops.clouds import as_tensor
from bosw_lightning.stored.checkpoints import open_run
from bosw_lightning.stored.migrate import Checkpoint

from .completion import Completion, FullCompletion, complete_scan, scan_of
from .viewpoint import Direction

_BATCH_POINTS = 1 << 16

Input = Clouds | str | os.PathLike


class Encoded(NamedTuple):
    codes: Tensor
    frames: Frames


class TrainedModel:
    """What :func:`load_model` returns.

    A cloud is an array ``(n, d)`` of any size in its own coordinates, or the path of a file. Several are a batch
    ``(b, n, d)``, or a list. For a model with features, an array has three more columns for each, as a batch has them.

    ``up_axis`` is x, y or z, and by default the training set's.

    Attributes:
        network: The ``torch.nn.Module``, in eval mode, for normalised clouds. It has an ``encoder``, and a ``decoder``
            or a classifier's ``head``.
        classes: A classifier's names of its classes.
    """

    def __init__(self, network: Network, checkpoint: Checkpoint, device: torch.device) -> None:
        self.network = network.to(device, torch.float32).eval()
        self.device = device
        self.task = checkpoint["task"]
        self.preprocessing = Preprocessing(**checkpoint["preprocessing"])
        self.notes: Checkpoint = {
            key: checkpoint[key] for key in ("preprocessing", "data", "shapes", "settings") if key in checkpoint
        }
        arguments = checkpoint["hyper_parameters"]
        self.latent_dim: int = arguments["latent_dim"]
        self.columns: int = arguments["dim"] + arguments.get("n_features", 0)
        self.classes = list(self.preprocessing.classes) or list(map(str, range(arguments.get("n_classes", 0))))
        self.batch_size = max(1, _BATCH_POINTS // self.preprocessing.n_points)

    def require_task(self, task: str) -> None:
        if self.task != task:
            way = "`bosw classify` scores it" if self.task == "classifier" else "Train one with classify.yaml"
            raise BoswError(f"this run's task is {self.task}, and this needs the task {task}. {way}.")

    def require_completion(self) -> None:
        if not self.preprocessing.completes or self.task != "autoencoder" or self.columns != 3:
            raise BoswError("this run was not trained to complete bare 3-D points. Train one with complete.yaml.")

    def _up_axis(self, up_axis: str | None) -> str:
        if up_axis not in (None, *UP_AXES):
            raise unknown("up_axis", str(up_axis), UP_AXES)
        return up_axis or self.preprocessing.up_axis

    def encode(self, cloud: Input, up_axis: str | None = None) -> np.ndarray:
        """The code ``(latent_dim,)``; for several clouds, one for each. The built-in encoders' have unit length."""
        clouds, single = self._clouds(cloud)
        codes = self.codes(clouds, self._up_axis(up_axis))
        return codes[0] if single else codes

    @torch.no_grad()
    def decode(self, code: Array) -> np.ndarray:
        """The cloud ``(n_points, d)`` of a code, in the model's frame: centred, Y up. For a batch, one for each."""
        self.require_task("autoencoder")
        codes = as_tensor("code", code)
        if codes.ndim not in (1, 2) or codes.shape[-1] != self.latent_dim or not codes.isfinite().all():
            raise BoswError(
                f"code must be finite, and of shape ({self.latent_dim},) or (b, {self.latent_dim}); "
                f"it is {tuple(codes.shape)}."
            )
        parts = codes.to(self.device, torch.float32).reshape(-1, self.latent_dim).split(self.batch_size)
        clouds = np.concatenate([self.network.decoder(part).cpu().numpy() for part in parts])
        return clouds[0] if codes.ndim == 1 else clouds

    def reconstruct(self, cloud: Input, up_axis: str | None = None) -> np.ndarray:
        """The reconstruction ``(n_points, d)`` in the cloud's own coordinates; for several clouds, one for each."""
        self.require_task("autoencoder")
        clouds, single = self._clouds(cloud)
        rebuilt = np.stack(list(self.reconstructions(clouds, self._up_axis(up_axis))))
        return rebuilt[0] if single else rebuilt

    def classify(self, cloud: Input, up_axis: str | None = None) -> np.ndarray:
        """The probability of each of ``classes``; for several clouds, a row for each."""
        self.require_task("classifier")
        clouds, single = self._clouds(cloud)
        probabilities = self.probabilities(clouds, self._up_axis(up_axis))
        return probabilities[0] if single else probabilities

    def complete(
        self,
        scan: Array | str | os.PathLike | Shape,
        camera: Direction | None = None,
        up: Direction | None = None,
    ) -> Completion:
        """One scan with its unseen side added: ``points``, whether each was ``added``, and any ``colors``.

        Args:
            scan: A file, or points ``(n, 3)``; with three more columns, those are colours from 0 to 1.
            camera: The camera's place. By default a PCD's viewpoint; else the origin, if the scan shows that it was
                taken from there; else far along +Z.
            up: What is up in the camera's picture: x, y, z, -x, -y, -z or a vector. By default that of its convention.
        """
        return self.completion(scan if isinstance(scan, Shape) else scan_of(scan), camera, up).shape

    def completion(self, shape: Shape, camera: Direction | None, up: Direction | None) -> FullCompletion:
        self.require_completion()
        rebuild = functools.partial(self.reconstructions, up_axis="y")
        return complete_scan(rebuild, self.preprocessing.input_points, shape, camera, up)

    def _clouds(self, values: Any) -> tuple[list[np.ndarray], bool]:
        """And whether it was just one."""
        sampling = self.preprocessing.sampling()

        def read(item: Any) -> Any:
            if not isinstance(item, str | os.PathLike):
                return item
            with naming(Path(item)):
                return read_shape(item, sampling).cloud(sampling.points, features=sampling.features)

        clouds, is_one = clouds_in(
            "cloud", list(map(read, values)) if isinstance(values, list | tuple) else read(values)
        )
        if not clouds or not all(np.isfinite(cloud).all() for cloud in clouds):
            raise BoswError("a cloud must be finite, and not empty. Drop the points that hold NaN or infinity.")
        if clouds[0].shape[1] != self.columns:
            raise BoswError(
                f"the cloud: its points have {clouds[0].shape[1]} coordinates and features, but the model's have "
                f"{self.columns}. Give it the same."
            )
        clouds = [cloud.astype(np.float64) for cloud in clouds]
        return list(map(sampling.thin, clouds)) if self.preprocessing.seeded_order else clouds, is_one

    def batches(self, clouds: Iterable[np.ndarray], up_axis: str) -> Iterator[Encoded]:
        """For the commands, whose sets need not fit in memory; as are the methods below."""
        remaining = iter(clouds)
        preprocessing = self.preprocessing
        while part := list(islice(remaining, self.batch_size)):
            batch, frames = applied(preprocessing.in_use(up_axis), from_arrays(part, preprocessing.dim))
            with torch.no_grad():
                codes = self.network.encoder(input_of(batch).to(self.device))
            yield Encoded(codes.cpu(), frames)

    def codes(self, clouds: Iterable[np.ndarray], up_axis: str) -> np.ndarray:
        return np.concatenate([batch.codes.numpy() for batch in self.batches(clouds, up_axis)])

    def reconstructions(self, clouds: Iterable[np.ndarray], up_axis: str) -> Iterator[np.ndarray]:
        for codes, frames in self.batches(clouds, up_axis):
            yield from frames.restore(torch.from_numpy(self.decode(codes))).numpy()

    @torch.no_grad()
    def probabilities(self, clouds: Iterable[np.ndarray], up_axis: str) -> np.ndarray:
        self.require_task("classifier")
        return self.network.head(torch.from_numpy(self.codes(clouds, up_axis)).to(self.device)).softmax(1).cpu().numpy()


def load_model(
    run: str | os.PathLike,
    device: str | torch.device = "cpu",
    *,
    allow_import: Iterable[str] = (),
    encoder: nn.Module | None = None,
    decoder: nn.Module | None = None,
) -> TrainedModel:
    """The network of a run's folder (its ``last.ckpt``), or of one checkpoint file, from any Trainer.

    It has ``encode(cloud)`` and ``reconstruct(cloud)``, which apply the run's own preprocessing, ``decode(code)``,
    ``complete(scan)`` and ``network``. A classifier has ``encode`` and ``classify(cloud)``.

    Args:
        run: The folder or the file.
        device: Where the network runs.
        allow_import: The modules that your own encoder and decoder may be imported from, such as ``["my_file"]``.
        encoder: In place of that, a fresh object of your class, which gets the stored weights.
        decoder: Likewise.
    """
    path, checkpoint = open_run(Path(run).expanduser())
    if checkpoint["task"] not in ("autoencoder", "classifier"):
        what = "a flow, which has no model" if checkpoint["task"] in ("flow", "color") else "a task of your own"
        raise BoswError(f"{path} is from {what}. Name the run of an autoencoder or a classifier.")
    target_device = usable_device(device)
    with naming(path), torch.random.fork_rng(devices=[]):
        arguments = dict(checkpoint["hyper_parameters"])
        for what, module in (("encoder", encoder), ("decoder", decoder)):
            if module is None:
                require_allowed(what, arguments.get(what, ""), allow_import)
            else:
                arguments[what] = module
        network = Network.of(arguments)
        fix = "Restore the classes that it was trained with, or pass load_model objects of them."
        load_weights(network, checkpoint["state_dict"], "network.", fix)
        fix = "Pass the module as it was built: load_model(run, {what}=Mine(...))."
        require_as_trained(network, checkpoint.get("trials", {}), fix)
        return TrainedModel(network, checkpoint, target_device)
