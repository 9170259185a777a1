"""An encoder that sees local neighbourhoods, and a decoder that builds a shape from patches with shared weights."""

import math

import torch
from torch import Tensor, nn

from bosw_lightning.core.errors import require_count, require_number
from bosw_lightning.nn.ops.neighbours import gather, patches
from bosw_lightning.nn.ops.precision import without_autocast

from .pointnet import layers

_UPRIGHT_FEATURES = 15


def _describe(members: Tensor) -> list[Tensor]:
    """The place, size and flatness of patches (count, size, d); and in 3-D, features that ignore the heading."""
    _, points, dim = members.shape
    centre = members.mean(1)
    offsets = members - centre[:, None]
    size = (offsets.square().sum((1, 2)) / points + 1e-10).sqrt()[:, None]
    offsets = offsets / size[:, None]
    covariance = offsets.mT @ offsets / points
    edge = offsets[:, 0]  # the first member lies off-centre at an edge
    plain = torch.cat([centre, size, edge, *(covariance[:, row, row:] for row in range(dim))], 1)
    return [plain, _upright(centre, size, covariance, edge)] if dim == 3 else [plain]


def _upright(centre: Tensor, size: Tensor, covariance: Tensor, edge: Tensor) -> Tensor:
    """What neither a mirror nor a right angle about Y changes. Every second coordinate, x and z, is a level one."""
    level = centre[:, ::2]
    radius = (level.square().sum(1) + 1e-12).sqrt()
    outwards = level / radius[:, None]
    longer, shorter = level.abs().topk(2, 1).values.unbind(1)
    geometry = [radius, centre[:, 1], longer, shorter, size[:, 0]]

    vectors = torch.cat([covariance, edge[:, None]], 1)
    along = (vectors[..., ::2] * outwards[:, None]).sum(2)
    spread_outwards = (along[:, ::2] * outwards).sum(1)
    xx, _, xz, _, yy, _, _, _, zz = covariance.flatten(1).unbind(1)
    slant = [yy, spread_outwards, along[:, 1], xz.abs(), (xx - zz).abs()]

    _, second, third = covariance.repeat(1, 1, 2).unbind(1)
    cofactors = second[:, 1:4] * third[:, 2:5] - second[:, 2:5] * third[:, 1:4]
    volume = (covariance[:, 0] * cofactors).sum(1)
    squares = covariance.square()
    form = [squares.sum((1, 2)), (volume.abs() + 1e-6).pow(1 / 3), (squares[:, 1, ::2].sum(1) + 1e-10).sqrt()]
    return torch.stack([*geometry, *slant, *form, edge[:, 1], along[:, 3]], 1)


class PatchEncoder(nn.Module):
    """Cuts a cloud into patches, describes each by its place and covariance, and pools a small network over them.

    In 3-D, half of the code comes from features that stay the same when a shape is mirrored, or turned by a right
    angle about the Y axis. That half tells classes apart whichever way a shape faces.

    Args:
        patches: How many.
        neighbours: The points in a patch.
        dropout: The share of the patches that a training step leaves out.
    """

    def __init__(
        self,
        dim: int,
        latent_dim: int,
        patches: int = 128,
        neighbours: int = 32,
        dropout: float = 0.5,
        n_features: int = 0,
    ) -> None:
        super().__init__()
        require_count("patches", patches, most=4096)
        require_count("neighbours", neighbours, most=1024)
        require_number("dropout", dropout, 0, 0.99)
        self.patches = patches
        self.neighbours = neighbours
        self.dropout = dropout
        self.dim = dim
        inputs = [2 * dim + 1 + dim * (dim + 1) // 2 + n_features]
        if dim == 3:
            inputs.append(_UPRIGHT_FEATURES)
        width = math.ceil(latent_dim / (2 * len(inputs)))
        self.branches = nn.ModuleList(self._branch(count, width) for count in inputs)
        self.norm = nn.BatchNorm1d(latent_dim, affine=False)

    def _branch(self, inputs: int, outputs: int) -> nn.Module:
        return nn.Sequential(nn.BatchNorm1d(inputs), layers(inputs, 64, 128, outputs))

    def _context(self, members: Tensor) -> tuple[Tensor, ...]:
        """What a branch is given besides each patch's description, for members (batch, patches, size, d)."""
        return ()

    def forward(self, clouds: Tensor) -> Tensor:
        batch, points, columns = clouds.shape
        members = patches(clouds[..., : self.dim], min(self.patches, points), min(self.neighbours, points))
        if self.training and self.dropout:
            kept = max(1, round(members.shape[1] * (1 - self.dropout)))
            members = members[:, torch.rand(members.shape[1], device=clouds.device).argsort()[:kept]]
        with without_autocast(clouds.device):
            wide = clouds.to(torch.promote_types(clouds.dtype, torch.float32))
            values = gather(wide, members.flatten(1)).reshape(-1, members.shape[2], columns)
            described = _describe(values[..., : self.dim])
            if columns > self.dim:
                described[0] = torch.cat([described[0], values[..., self.dim :].mean(1)], 1)
        pooled = []
        context = self._context(values[..., : self.dim].detach().unflatten(0, (-1, members.shape[1])))
        for branch, features in zip(self.branches, described):
            outputs = branch(features.to(clouds.dtype), *context).view(batch, members.shape[1], -1)
            pooled += [outputs.amax(1), (outputs.mean(1) + 1e-4).sqrt()]
        return nn.functional.normalize(self.norm(torch.cat(pooled, 1)[:, : self.norm.num_features]), dim=1)


class PatchDecoder(nn.Module):
    """From coarse to fine: the code gives each patch a centre and a few features, and one network unfolds them all."""

    def __init__(self, dim: int, latent_dim: int, n_points: int, patches: int = 64, width: int = 512) -> None:
        super().__init__()
        require_count("patches", patches, most=65536)
        require_count("width", width, most=65536)
        self.dim = dim
        self.n_points = n_points
        self.patches = min(patches, n_points)
        self.width = width
        self.trunk = layers(latent_dim, width, width)
        self.centres = nn.Linear(width, self.patches * dim)
        self.features = nn.Linear(width, self.patches * 32)
        self.place = nn.Linear(dim, 32)
        self.unfold = nn.Sequential(layers(32, 128, 128), nn.Linear(128, math.ceil(n_points / self.patches) * dim))

    def forward(self, codes: Tensor) -> Tensor:
        hidden = self.trunk(codes)
        centres = 0.5 * self.centres(hidden).view(-1, self.dim)
        offsets = self.unfold(self.features(hidden).view(-1, 32) + self.place(centres)).unflatten(1, (-1, self.dim))
        points = (centres[:, None] + 0.1 * offsets).unflatten(0, (-1, self.patches))
        return points.transpose(1, 2).flatten(1, 2)[:, : self.n_points]
