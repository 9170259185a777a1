"""An encoder and a decoder, joined."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._support.errors import BoswError, first_line, option
from .parts import Part, build_part
from .patches import PatchDecoder, PatchEncoder
from .pointnet import MLPDecoder, PointNetEncoder

ENCODERS: dict[str, type[nn.Module]] = {"pointnet": PointNetEncoder, "patches": PatchEncoder}
DECODERS: dict[str, type[nn.Module]] = {"mlp": MLPDecoder, "patches": PatchDecoder}
ARCHITECTURE = ("n_points", "dim", "latent_dim", "encoder", "decoder", "encoder_options", "decoder_options")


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


class Network(nn.Module):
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
    ) -> None:
        super().__init__()
        sizes: dict[str, Any] = {"dim": dim, "latent_dim": latent_dim}
        offered = sizes | {"lean": lean} if encoder == "pointnet" else sizes
        self.encoder = build_part("encoder", encoder, ENCODERS, offered, encoder_options or {})
        self.decoder = build_part("decoder", decoder, DECODERS, sizes | {"n_points": n_points}, decoder_options or {})
        cloud, code = (2, n_points, dim), (2, latent_dim)
        for what, part, given, wanted in (
            ("encoder", self.encoder, cloud, code),
            ("decoder", self.decoder, code, cloud),
        ):
            is_ours = type(part) in (*ENCODERS.values(), *DECODERS.values())
            if not is_ours and (found := output_shape(what, part, *given)) != wanted:
                raise BoswError(
                    f"the {what} turns a batch of shape {given} into {found}, where {wanted} is needed. "
                    f"Make it agree with {option('model.latent_dim')} and {option('data.n_points')}."
                )

    def forward(self, clouds: Tensor) -> Tensor:
        return self.decoder(self.encoder(clouds))

    def load_weights(self, state: Mapping[str, Any], fix: str) -> None:
        """From a module's state, where they are named ``network.*``. What does not fit is named."""
        weights = {key.removeprefix("network."): value for key, value in state.items() if key.startswith("network.")}
        theirs, own = ({k: tuple(getattr(v, "shape", ())) for k, v in s.items()} for s in (weights, self.state_dict()))
        if misfits := [key for key in own | theirs if own.get(key) != theirs.get(key)]:
            key, more = misfits[0], f", and {len(misfits) - 1} more differ" * (len(misfits) > 1)
            there, here = (f"has shape {shapes[key]}" if key in shapes else "is missing" for shapes in (theirs, own))
            raise BoswError(
                f"its weights do not fit: {key} {there} in the checkpoint and {here} in this network{more}. {fix}"
            )
        self.load_state_dict(weights)
