"""An encoder whose patches see each other."""

import torch
from torch import Tensor, nn

from bosw_lightning.core.errors import require_count
from bosw_lightning.nn.ops.precision import smallest, squared_lengths, widest_float
from bosw_lightning.nn.ops.tracing import is_exporting

from .patches import PatchEncoder
from .pointnet import layers


def _max_over(rows: Tensor, links: Tensor) -> Tensor:
    """``rows[links].amax(1)``. The fused form has no deterministic gradient on a GPU, and no export."""
    if rows.is_cpu and not torch.compiler.is_compiling() and not is_exporting() and not torch.jit.is_tracing():
        return nn.functional.embedding_bag(links, rows, mode="max")
    return rows.index_select(0, links.flatten()).unflatten(0, (-1, links.shape[1])).max(1).values


class EdgeLayer(nn.Module):
    """Gives each patch a map of its own features, plus the maximum of another map over the patches linked to it."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.maps = nn.Linear(width, 2 * width, bias=False)
        self.norm = nn.BatchNorm1d(width)

    def forward(self, features: Tensor, links: Tensor) -> Tensor:
        kept, offered = self.maps(features).chunk(2, 1)
        return self.norm(kept + _max_over(offered.contiguous(), links)).relu_()


class GraphBranch(nn.Module):
    def __init__(self, inputs: int, width: int, outputs: int, depth: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.BatchNorm1d(inputs), layers(inputs, 64, width))
        self.edges = nn.ModuleList(EdgeLayer(width) for _ in range(depth))
        self.widen = layers((1 + depth) * width, outputs)

    def forward(self, described: Tensor, links: Tensor) -> Tensor:
        features = [self.embed(described)]
        for edge in self.edges:
            features.append(edge(features[-1], links))
        return self.widen(torch.cat(features, 1))


class GraphEncoder(PatchEncoder):
    """As :class:`PatchEncoder`, but each patch is linked to its nearest, and learns from their features too.

    Args:
        links: How many patches each is linked to. Training leaves out as many of those as of the patches.
        width: The features of a patch.
        depth: The layers in which linked patches meet.
    """

    def __init__(
        self,
        dim: int,
        latent_dim: int,
        patches: int = 128,
        neighbours: int = 32,
        dropout: float = 0.5,
        n_features: int = 0,
        links: int = 16,
        width: int = 64,
        depth: int = 1,
    ) -> None:
        require_count("links", links, most=256)
        require_count("width", width, most=4096)
        require_count("depth", depth, most=64)
        self.links = links
        self.width = width
        self.depth = depth
        super().__init__(dim, latent_dim, patches, neighbours, dropout, n_features)

    def _branch(self, inputs: int, outputs: int) -> nn.Module:
        return GraphBranch(inputs, self.width, outputs, self.depth)

    def _context(self, members: Tensor) -> tuple[Tensor, ...]:
        """For each patch of the batch, the numbers of those that it is linked to."""
        batch, count, _, _ = members.shape
        links = max(1, round(self.links * (1 - self.dropout))) if self.training else self.links
        if self.training:
            centres = members.mean(2)
            apart = (centres[:, :, None] - centres[:, None]).square().sum(3)
            nearest = apart.topk(min(links, count), 2, largest=False, sorted=False).indices
        else:  # a wide sum is the same in any order, so patches that hold the same points tie exactly
            centres = members.to(widest_float(members.device)).sum(2).float()
            nearest = smallest(squared_lengths(centres[:, :, None] - centres[:, None]), min(links, count))
        firsts = torch.arange(0, batch * count, count, device=centres.device)
        return ((nearest + firsts[:, None, None]).flatten(0, 1),)
