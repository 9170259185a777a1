"""A task's network, from its hyperparameters."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from bosw_lightning.core.errors import BoswError, first_line, option

from .graph import GraphEncoder
from .parts import Part, build_part, parameters_of
from .patches import PatchDecoder, PatchEncoder
from .pointnet import ClassHead, MLPDecoder, PointNetEncoder

ENCODERS: dict[str, type[nn.Module]] = {"pointnet": PointNetEncoder, "patches": PatchEncoder, "graph": GraphEncoder}
DECODERS: dict[str, type[nn.Module]] = {"mlp": MLPDecoder, "patches": PatchDecoder}


def output_shape(what: str, part: nn.Module, *shape: int) -> tuple[int, ...]:
    """What a user's module makes of a batch of this shape. It changes neither the module nor the random state."""
    modes = {module: module.training for module in part.modules()}
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            return tuple(part.eval()(torch.rand(shape).to(next(part.parameters(), torch.ones(())))).shape)
    except Exception as error:
        raise BoswError(f"the {what} fails on a batch of shape {shape}: {first_line(error)}. Mend it.") from error
    finally:
        for module, training in modes.items():
            module.training = training


def _require_shape(what: str, part: nn.Module, input_shape: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    is_ours = type(part) in (*ENCODERS.values(), *DECODERS.values())
    if not is_ours and (actual := output_shape(what, part, *input_shape)) != wanted:
        raise BoswError(
            f"the {what} turns a batch of shape {input_shape} into {actual}, where {wanted} is needed. "
            f"Make it agree with {option('model.latent_dim')} and {option('data.n_points')}."
        )


class Network(nn.Module):
    """An encoder, and after it a decoder; or with ``n_classes``, a classifier's head."""

    def __init__(
        self,
        n_points: int,
        dim: int = 3,
        latent_dim: int = 256,
        encoder: Part = "pointnet",
        decoder: Part = "mlp",
        encoder_options: dict[str, Any] | None = None,
        decoder_options: dict[str, Any] | None = None,
        lean: bool = True,
        n_features: int = 0,
        n_classes: int = 0,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        offered = {"dim": dim, "latent_dim": latent_dim}
        if n_features and "n_features" in parameters_of("encoder", encoder, ENCODERS):
            offered["n_features"] = n_features
        else:  # to it, features are further coordinates
            offered["dim"] += n_features
        if encoder == "pointnet":
            offered["lean"] = lean
        self.encoder = build_part("encoder", encoder, ENCODERS, offered, encoder_options)
        _require_shape("encoder", self.encoder, (2, n_points, dim + n_features), (2, latent_dim))
        if n_classes:
            self.head = ClassHead(latent_dim, n_classes, dropout)
        else:
            offered = {"dim": dim, "latent_dim": latent_dim, "n_points": n_points}
            self.decoder = build_part("decoder", decoder, DECODERS, offered, decoder_options)
            _require_shape("decoder", self.decoder, (2, latent_dim), (2, n_points, dim))

    @classmethod
    def of(cls, hyperparameters: Mapping[str, Any]) -> "Network":
        return cls(
            **{name: hyperparameters[name] for name in inspect.signature(cls).parameters.keys() & hyperparameters}
        )

    def forward(self, clouds: Tensor) -> Tensor:
        return (self.head if hasattr(self, "head") else self.decoder)(self.encoder(clouds))


def _shapes_in(state: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    return {key: tuple(getattr(value, "shape", ())) for key, value in state.items()}


def load_weights(module: nn.Module, state: Mapping[str, Any], prefix: str, fix: str) -> None:
    """Those of ``state`` whose names start with ``prefix``. What does not fit is named."""
    weights = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
    stored = _shapes_in(weights)
    needed = _shapes_in(module.state_dict())
    misfits = [key for key in needed | stored if needed.get(key) != stored.get(key)]
    if misfits:
        key = misfits[0]
        there, here = (f"has shape {shapes[key]}" if key in shapes else "is missing" for shapes in (stored, needed))
        more = f", and {len(misfits) - 1} more differ" if len(misfits) > 1 else ""
        raise BoswError(
            f"its weights do not fit: {key} {there} in the checkpoint and {here} in this network{more}. {fix}"
        )
    module.load_state_dict(weights)
