"""A trained autoencoder, with its run's preprocessing. It needs neither Lightning nor the training selector."""

import os
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.errors import BoswError
from ..data.preprocessing import Frame, Preprocessing
from ..io.checkpoint import Damaged, newest_checkpoint, read_checkpoint
from ..io.content import naming
from ..models import PointNetAutoencoder

_BATCH_POINTS = 1 << 16


class Encoded(NamedTuple):
    """A batch in the model's frame."""

    clouds: Tensor
    codes: Tensor
    frames: list[Frame]


class TrainedModel:
    """What :func:`load_model` returns.

    A cloud is an array ``(n, d)`` of any size in its own coordinates, a batch ``(b, n, d)``, or the path of a file.

    Attributes:
        network: The ``torch.nn.Module``, in eval mode. It has an ``encoder`` and a ``decoder``, for normalised clouds.
    """

    def __init__(self, checkpoint: dict[str, Any], device: torch.device) -> None:
        self._how, self._data = Preprocessing(**checkpoint["preprocessing"]), checkpoint["data"]
        self._device = device
        weights = {
            k.removeprefix("network."): v for k, v in checkpoint["state_dict"].items() if k.startswith("network.")
        }
        with torch.device("meta"):
            self.network = PointNetAutoencoder(self._how.n_points, self._how.dim, len(weights["encoder.project.bias"]))
        self.network.load_state_dict(weights, assign=True)
        self.network.to(device, torch.float32).eval()

    def encode(self, cloud: Any) -> np.ndarray:
        """The code ``(latent_dim,)``, of unit length; for a batch, one for each cloud."""
        clouds, single = self._clouds(cloud)
        codes = self._codes(clouds, self._how.up_axis)
        return codes[0] if single else codes

    def reconstruct(self, cloud: Any) -> np.ndarray:
        """The reconstruction ``(n_points, d)`` in the cloud's own coordinates; for a batch, one for each cloud."""
        clouds, single = self._clouds(cloud)
        rebuilt = np.stack(list(self._reconstructions(clouds, self._how.up_axis)))
        return rebuilt[0] if single else rebuilt

    def _clouds(self, given: Any) -> tuple[list[np.ndarray], bool]:
        sampling = self._how.sampling(None)
        if isinstance(given, str | os.PathLike):
            values = sampling.read(Path(given))[0]
        else:
            values = np.asarray(given.detach().cpu().double() if isinstance(given, Tensor) else given, np.float64)
        if values.ndim not in (2, 3) or not values.size or not np.isfinite(values).all():
            raise BoswError(
                f"a cloud must be finite, not empty, and of shape (n, d) or (b, n, d); it is {values.shape}."
            )
        self._how.require_fit("the cloud", values.shape[-1])
        return [sampling.thin(cloud) for cloud in values.reshape(-1, *values.shape[-2:])], values.ndim == 2

    def _batches(self, clouds: Iterable[np.ndarray], up_axis: str) -> Iterator[Encoded]:
        remaining, size = iter(clouds), max(1, _BATCH_POINTS // self._how.n_points)
        while part := [self._how.apply(cloud, up_axis) for cloud in islice(remaining, size)]:
            normalised = torch.from_numpy(np.stack([cloud for cloud, _ in part])).to(self._device)
            with torch.no_grad():
                codes = self.network.encoder(normalised)
            yield Encoded(normalised, codes, [frame for _, frame in part])

    def _codes(self, clouds: Iterable[np.ndarray], up_axis: str) -> np.ndarray:
        return np.concatenate([batch.codes.cpu().numpy() for batch in self._batches(clouds, up_axis)])

    @torch.no_grad()
    def _decode(self, batch: Encoded) -> Tensor:
        return self.network.decoder(batch.codes)

    def _reconstructions(self, clouds: Iterable[np.ndarray], up_axis: str) -> Iterator[np.ndarray]:
        for batch in self._batches(clouds, up_axis):
            yield from (frame.restore(cloud) for frame, cloud in zip(batch.frames, self._decode(batch).cpu().numpy()))


def load_model(run: str | os.PathLike, device: str | torch.device = "cpu") -> TrainedModel:
    """The autoencoder of a run's folder (its ``last.ckpt``), or of one checkpoint file.

    It has ``encode(cloud)`` and ``reconstruct(cloud)``, which apply the run's own preprocessing, and ``network``.
    """
    path = Path(run)
    if path.is_dir():
        found = newest_checkpoint(path / "checkpoints") or newest_checkpoint(path)
        if found is None:
            raise BoswError(f"{path} has no checkpoints/last.ckpt. Name a run's folder, or a checkpoint file.")
        path, checkpoint = found
    else:
        try:
            checkpoint = read_checkpoint(path)
        except Damaged as error:
            raise BoswError(f"{error} Name a run's folder, or a whole checkpoint file.") from None
    if "preprocessing" not in checkpoint:
        raise BoswError(f"{path} is from a flow, which has no model. Name an autoencoder's run.")
    try:
        place = torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise BoswError(
            f"the device '{device}' is not available ({str(error).splitlines()[0][:100]}). Use cpu."
        ) from None
    with naming(path):
        return TrainedModel(checkpoint, place)
