"""A trained autoencoder, with its run's preprocessing. It needs neither Lightning nor the training loss."""

import os
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._support.errors import BoswError, first_line
from .._support.imports import require_allowed
from ..data.preprocessing import Frame, Preprocessing
from ..io.checkpoint import Checkpoint, open_autoencoder
from ..io.content import naming
from ..models import ARCHITECTURE, Network
from ..ops import Array, Clouds
from ..ops.clouds import as_tensor

_BATCH_POINTS = 1 << 16
Input = Clouds | str | os.PathLike


class Encoded(NamedTuple):
    codes: Tensor
    frames: list[Frame]


class TrainedModel:
    """What :func:`load_model` returns.

    A cloud is an array ``(n, d)`` of any size in its own coordinates, or the path of a file. Several are a batch
    ``(b, n, d)``, or a list.

    Attributes:
        network: The ``torch.nn.Module``, in eval mode. It has an ``encoder`` and a ``decoder``, for normalised clouds.
    """

    def __init__(self, network: Network, checkpoint: Checkpoint, device: torch.device) -> None:
        self.network, self.device = network.to(device, torch.float32).eval(), device
        self.preprocessing, self.data_options = Preprocessing(**checkpoint["preprocessing"]), checkpoint.get("data")
        self.fingerprint: str | None = checkpoint.get("settings", {}).get("data.fingerprint")  # of the training set
        self.latent_dim: int = checkpoint["hyper_parameters"]["latent_dim"]
        self.batch_size = max(1, _BATCH_POINTS // self.preprocessing.n_points)

    def encode(self, cloud: Input) -> np.ndarray:
        """The code ``(latent_dim,)``; for several clouds, one for each.

        The built-in encoders' codes have unit length.
        """
        clouds, single = self._clouds(cloud)
        codes = self.codes(clouds, self.preprocessing.up_axis)
        return codes[0] if single else codes

    @torch.no_grad()
    def decode(self, code: Array) -> np.ndarray:
        """The cloud ``(n_points, d)`` of a code; for a batch, one for each.

        It is in the model's frame: centred, Y up.
        """
        codes = as_tensor("code", code)
        if codes.ndim not in (1, 2) or codes.shape[-1] != self.latent_dim or not codes.isfinite().all():
            raise BoswError(
                f"code must be finite, and of shape ({self.latent_dim},) or (b, {self.latent_dim}); "
                f"it is {tuple(codes.shape)}."
            )
        parts = codes.to(self.device, torch.float32).reshape(-1, self.latent_dim).split(self.batch_size)
        clouds = np.concatenate([self.network.decoder(part).cpu().numpy() for part in parts])
        return clouds[0] if codes.ndim == 1 else clouds

    def reconstruct(self, cloud: Input) -> np.ndarray:
        """The reconstruction ``(n_points, d)`` in the cloud's own coordinates; for several clouds, one for each."""
        clouds, single = self._clouds(cloud)
        rebuilt = np.stack(list(self.reconstructions(clouds, self.preprocessing.up_axis)))
        return rebuilt[0] if single else rebuilt

    def _clouds(self, given: Input) -> tuple[list[np.ndarray], bool]:
        sampling = self.preprocessing.sampling(None)
        if (
            isinstance(given, list | tuple)
            and given
            and (isinstance(given[0], str | os.PathLike) or as_tensor("cloud", given[0]).ndim == 2)
        ):
            return [cloud for item in given for cloud in self._clouds(item)[0]], False
        if isinstance(given, str | os.PathLike):
            values = sampling.read(Path(given))[0]
        else:
            values = as_tensor("cloud", given).detach().cpu().double().numpy()
        if values.ndim not in (2, 3) or not values.size or not np.isfinite(values).all():
            raise BoswError(
                f"a cloud must be finite, not empty, and of shape (n, d) or (b, n, d); it is {values.shape}."
            )
        self.preprocessing.require_fit("the cloud", values.shape[-1])
        return [sampling.thin(cloud) for cloud in values.reshape(-1, *values.shape[-2:])], values.ndim == 2

    def batches(self, clouds: Iterable[np.ndarray], up_axis: str) -> Iterator[Encoded]:
        """For the commands, whose sets need not fit in memory; as are ``codes`` and ``reconstructions``."""
        remaining = iter(clouds)
        while part := [self.preprocessing.apply(cloud, up_axis) for cloud in islice(remaining, self.batch_size)]:
            with torch.no_grad():
                codes = self.network.encoder(torch.from_numpy(np.stack([cloud for cloud, _ in part])).to(self.device))
            yield Encoded(codes.cpu(), [frame for _, frame in part])

    def codes(self, clouds: Iterable[np.ndarray], up_axis: str) -> np.ndarray:
        return np.concatenate([batch.codes.numpy() for batch in self.batches(clouds, up_axis)])

    def reconstructions(self, clouds: Iterable[np.ndarray], up_axis: str) -> Iterator[np.ndarray]:
        for batch in self.batches(clouds, up_axis):
            yield from (frame.restore(cloud) for frame, cloud in zip(batch.frames, self.decode(batch.codes)))


def usable_device(device: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise BoswError(f"the device '{device}' is not available ({first_line(error)}). Use cpu.") from None


def load_model(
    run: str | os.PathLike,
    device: str | torch.device = "cpu",
    *,
    allow_import: Iterable[str] = (),
    encoder: nn.Module | None = None,
    decoder: nn.Module | None = None,
) -> TrainedModel:
    """The autoencoder of a run's folder (its ``last.ckpt``), or of one checkpoint file, from any Trainer.

    It has ``encode(cloud)`` and ``reconstruct(cloud)``, which apply the run's own preprocessing, ``decode(code)``, and
    ``network``.

    Args:
        run: The folder or the file.
        device: Where the network runs.
        allow_import: The modules that your own encoder and decoder may be imported from, such as ``["my_file"]``.
        encoder: In place of that, a fresh object of your class, which gets the stored weights.
        decoder: Likewise.
    """
    (path, checkpoint), place = open_autoencoder(Path(run)), usable_device(device)
    with naming(path), torch.random.fork_rng(devices=[]):
        arguments = {key: value for key, value in checkpoint["hyper_parameters"].items() if key in ARCHITECTURE}
        for what, given in (("encoder", encoder), ("decoder", decoder)):
            if given is None:
                require_allowed(what, arguments.get(what, ""), allow_import)
            else:
                arguments[what] = given
        network = Network(**arguments)
        network.load_weights(
            checkpoint["state_dict"],
            "Restore the classes that it was trained with, or pass load_model objects of them.",
        )
        return TrainedModel(network, checkpoint, place)
