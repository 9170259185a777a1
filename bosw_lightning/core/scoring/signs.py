"""On which side of a mesh a point lies.

For a closed mesh, that is whether the mesh winds around the point, which holds even if it is inside out. An open mesh
has only the side from which its nearest faces' corners run anticlockwise. Faces that disagree give no side at all.
"""

import numpy as np

from bosw_lightning.core.io.shape import Shape, unit_rows
from bosw_lightning.core.kernels.boxes import overlapping
from bosw_lightning.core.kernels.surfaces import Surface, surface_of
from bosw_lightning.core.meshes import offsets_from
from bosw_lightning.core.neighbours import Nearest
from bosw_lightning.core.randomness import stream

_CHUNK_POINTS = 4096
_TOUCHING = 1e-6  # of the mesh's size, which allows for corners that were stored in float32
_OFF_EDGES = 1e-11 * np.array([np.pi, np.e, 0])  # moves a ray off the edges that a grid of points would hit exactly
_WAVES = 16


class NoSign(Exception):
    """Why a mesh has no inside and no outside."""


def _rim(mesh: Shape) -> tuple[np.ndarray, bool]:
    """The two ends (edges, 2, 3) of each edge that only one face has, and whether the faces form one piece."""
    from scipy.sparse import coo_array, csgraph

    starts = mesh.triangles.ravel()
    ends = np.roll(mesh.triangles, -1, 1).ravel()
    keys = starts * len(mesh.points) + ends
    order = keys.argsort()
    if (np.diff(keys[order]) == 0).any():
        raise NoSign("the mesh's faces are doubled, or disagree about which side is outside. Repair it")
    reverse_keys = ends * len(mesh.points) + starts
    opposites = order[keys[order].searchsorted(reverse_keys).clip(max=len(keys) - 1)]
    is_shared = keys[opposites] == reverse_keys
    links = np.flatnonzero(is_shared) // 3, opposites[is_shared] // 3
    graph = coo_array((np.ones(len(links[0])), links), (len(mesh.triangles),) * 2)
    rim = mesh.points[np.column_stack([starts, ends])[~is_shared]]
    return rim, csgraph.connected_components(graph, directed=False)[0] == 1


def _cancels(rim: np.ndarray) -> bool:
    """Whether the rim only runs there and back, as along an edge that is split on one side.

    Any field then has the integral 0 along it. This tries some plane waves.
    """
    waves = 4 * stream(0).standard_normal((3, _WAVES))
    edges = rim[:, 1] - rim[:, 0]
    means = np.exp(1j * rim.mean(1) @ waves) * np.sinc(edges @ waves / (2 * np.pi))
    return bool(np.abs(edges.T @ means).max() < 100 * _TOUCHING)


def _winding_numbers(points: np.ndarray, mesh: Shape, surface: Surface) -> np.ndarray:
    """The faces that a ray along +Z leaves through, less those that it enters through."""
    starts = points + _OFF_EDGES
    rays, items = overlapping(surface.boxes, starts, starts + [0, 0, np.inf])
    corners = mesh.points[mesh.triangles[surface.order[items]]] - starts[rays, None]
    ahead = np.roll(corners, -1, 1)
    areas = corners[..., 0] * ahead[..., 1] - corners[..., 1] * ahead[..., 0]
    facing = (areas > 0).all(1).astype(int) - (areas < 0).all(1)
    is_above = facing * (areas * np.roll(corners[..., 2], 1, 1)).sum(1) > 0
    return np.bincount(rays, facing * is_above, len(points))


def _is_behind(points: np.ndarray, offsets: np.ndarray, mesh: Shape, surface: Surface) -> np.ndarray:
    """By the normals of all faces that touch the nearest place, weighted by angle (Bærentzen and Aanæs, 2005)."""
    feet = points - offsets
    owners, items = overlapping(surface.boxes, feet - _TOUCHING, feet + _TOUCHING)
    around = surface.order[items]
    touches = np.linalg.norm(offsets_from(feet[owners], mesh, around), axis=1) < _TOUCHING
    owners = owners[touches]
    around = around[touches]
    spokes = mesh.points[mesh.triangles[around]] - feet[owners, None]
    is_apart = np.linalg.norm(spokes, axis=2, keepdims=True) > _TOUCHING
    spokes = unit_rows(spokes.reshape(-1, 3)).reshape(spokes.shape) * is_apart
    ahead = np.roll(spokes, -1, 1)
    sines = np.linalg.norm(np.cross(spokes, ahead), axis=2)
    cosines = (spokes * ahead).sum(2)
    is_on_edge = (sines < _TOUCHING**0.5) & (cosines <= 0)
    angles = np.where(is_on_edge, 0, np.arctan2(sines, cosines)).sum(1)
    heights = angles * (mesh.face_normals[around] * offsets[owners]).sum(1)
    return np.bincount(owners, heights, len(points)) < 0


def signed_distances(points: np.ndarray, mesh: Shape, nearest: Nearest) -> np.ndarray:
    """Negative inside, or behind. It raises :class:`NoSign` if the mesh has no such side."""
    origin = mesh.corners.min(0)
    size = np.ptp(mesh.corners, axis=0).max()
    points = (points - origin) / size
    vertices, welded = np.unique((mesh.points - origin) / size + 0.0, axis=0, return_inverse=True)
    mesh = Shape(vertices, welded.ravel()[mesh.triangles])
    longest_edges = np.linalg.norm(vertices[mesh.triangles] - vertices[np.roll(mesh.triangles, 1, 1)], axis=2).max(1)
    solid = Shape(vertices, mesh.triangles[mesh.areas > 1e-12 * longest_edges])
    rim, is_one_piece = _rim(solid)
    surface = surface_of(solid.points, solid.triangles)
    parts = [slice(first, first + _CHUNK_POINTS) for first in range(0, len(points), _CHUNK_POINTS)]

    if _cancels(rim):
        windings = np.concatenate([_winding_numbers(points[part], solid, surface) for part in parts])
        is_clear = nearest.distances > _TOUCHING * size
        if windings.min(where=is_clear, initial=0) < 0 < windings.max(where=is_clear, initial=0):
            raise NoSign("some parts of the mesh are inside out, and others are not. Repair it")
        return np.where(windings != 0, -nearest.distances, nearest.distances)
    if not is_one_piece:
        raise NoSign("the mesh is open and in several pieces, which need not agree about the outside. Close it")
    offsets = offsets_from(points, mesh, nearest.indices)
    is_behind = np.concatenate([_is_behind(points[part], offsets[part], solid, surface) for part in parts])
    return np.where(is_behind, -nearest.distances, nearest.distances)
