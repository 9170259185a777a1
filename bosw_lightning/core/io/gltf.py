"""glTF and GLB: the meshes of the scene, placed by their nodes or their skins. Nothing outside its folder is read."""

import base64
import json
import struct
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np

from bosw_lightning.core.errors import BoswError

from .content import MOST_BYTES, decode, require_held, require_size
from .features import to_srgb
from .options import ReadOptions
from .polygons import strip_triangles, triangulate
from .shape import Shape

_PACKED = ("KHR_draco_mesh_compression", "EXT_meshopt_compression", "KHR_meshopt_compression")
_CONVERT = "Export it again without that, as Blender does by default."
_POINTS = 0
_TRIANGLES = 4
_STRIP = 5
_FAN = 6

_LINES = (1, 2, 3)
_COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_WIDTHS = {"SCALAR": 1, "VEC3": 3, "VEC4": 4, "MAT4": 16}


def _chunks(data: bytes) -> list[bytes]:
    if not data.startswith(b"glTF"):
        return [data]
    version, length = struct.unpack_from("<II", data, 4)
    if version != 2:
        raise BoswError(f"it is glTF {version}, and only version 2 is read. Convert it with gltf-pipeline.")
    require_held(length, len(data), "bytes")
    (size,) = struct.unpack_from("<I", data, 12)
    require_held(size, length - 20, "bytes in a chunk")
    return [data[20 : 20 + size].rstrip(b"\0"), data[28 + size : length]]


def _buffer(uri: str, folder: Path) -> bytes:
    if uri.startswith("data:"):
        return base64.b64decode(uri.partition(",")[2])
    file = (folder / unquote(uri).replace("\\", "/")).resolve()
    if urlsplit(uri).scheme or urlsplit(uri).netloc or not file.is_relative_to(folder.resolve()):
        raise BoswError(
            f"its buffer '{uri[:80]}' lies outside its folder, and is not read. Put it beside the file, "
            "or export a GLB."
        )
    if not file.is_file():
        raise BoswError(f"its buffer '{uri[:80]}' is missing. Put it beside the file.")
    require_size(file.stat().st_size, MOST_BYTES)
    return file.read_bytes()


def _matrix(node: dict[str, Any]) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    matrix = np.reshape(node.get("matrix", np.eye(4)), (4, 4)).T.astype(np.float64)
    if "matrix" not in node:
        matrix[:3, :3] = Rotation.from_quat(node.get("rotation", (0, 0, 0, 1))).as_matrix() * node.get("scale", 1)
        matrix[:3, 3] = node.get("translation", 0)
    return matrix


def _faces(corners: np.ndarray, mode: int) -> np.ndarray:
    if mode == _POINTS:
        return np.empty((0, 3), np.int64)
    if mode == _FAN:
        return np.stack(np.broadcast_arrays(corners[:1], corners[1:-1], corners[2:]), 1)
    return strip_triangles([corners]) if mode == _STRIP else corners.reshape(-1, 3)


class _Scene:
    def __init__(self, path: Path) -> None:
        text, *binary = _chunks(path.read_bytes())
        self.document = document = json.loads(decode(text))
        used = [name for name in _PACKED if name in document.get("extensionsRequired", ())]
        used += [name for name in ("EXT_mesh_gpu_instancing",) if name in document.get("extensionsUsed", ())]
        if used:
            raise BoswError(f"it uses {used[0]}, which is not supported. {_CONVERT}")
        buffers = document.get("buffers", ())
        self.nodes = document.get("nodes", [])
        self.buffers = [_buffer(each["uri"], path.parent) if "uri" in each else b"".join(binary) for each in buffers]
        children = {child for node in self.nodes for child in node.get("children", ())}
        roots = sorted(set(range(len(self.nodes))) - children)
        self.placed = self._below((document.get("scenes") or [{"nodes": roots}])[document.get("scene", 0)].get("nodes"))
        self.joints = self._below(roots) | self.placed

    def _below(self, roots: list[int] | None) -> dict[int, np.ndarray]:
        """Each node's transform into the world."""
        placed = {}
        pending = [(root, np.eye(4)) for root in roots or ()]
        for node, above in pending:
            if node in placed:
                raise BoswError("its nodes do not form a tree. Export it again.")
            placed[node] = above @ _matrix(self.nodes[node])
            pending += [(child, placed[node]) for child in self.nodes[node].get("children", ())]
        return placed

    def _stored(self, where: dict[str, Any], dtype: np.dtype, shape: tuple[int, int]) -> np.ndarray:
        view = self.document["bufferViews"][where["bufferView"]]
        data = self.buffers[view["buffer"]]
        require_held(shape[0], min(view["byteLength"], len(data)), "values")
        start = view.get("byteOffset", 0) + where.get("byteOffset", 0)
        strides = view.get("byteStride") or shape[1] * dtype.itemsize, dtype.itemsize
        return np.ndarray(shape, dtype, data, start, strides)

    def values(self, number: int) -> np.ndarray:
        """An accessor's rows. Without a view they are zeros, and a sparse one replaces some of them."""
        accessor = self.document["accessors"][number]
        dtype = np.dtype(_COMPONENTS[accessor["componentType"]])
        shape = accessor["count"], _WIDTHS[accessor["type"]]
        if "bufferView" in accessor:
            values = self._stored(accessor, dtype, shape)
        else:
            require_held(shape[0], sum(map(len, self.buffers)), "values")
            values = np.zeros(shape, dtype)
        if sparse := accessor.get("sparse"):
            index_type = np.dtype(_COMPONENTS[sparse["indices"]["componentType"]])
            rows = self._stored(sparse["indices"], index_type, (sparse["count"], 1))[:, 0]
            values = values.copy()
            values[rows] = self._stored(sparse["values"], dtype, (sparse["count"], shape[1]))
        return np.maximum(values / np.iinfo(dtype).max, -1) if accessor.get("normalized") else values

    def morphed(self, node: int, primitive: dict[str, Any], name: str) -> np.ndarray:
        """An attribute as viewers show it: with each morph target added, at the node's weight or else the mesh's."""
        mesh = self.document["meshes"][self.nodes[node]["mesh"]]
        weights = self.nodes[node].get("weights", mesh.get("weights", ()))
        values = self.values(primitive["attributes"][name])[:, :3]
        for weight, target in zip(weights, primitive.get("targets", ())):
            if weight and name in target:
                values = values + weight * self.values(target[name])[:, :3].astype(np.float64)
        return values

    def transforms(self, node: int, attributes: dict[str, int]) -> np.ndarray:
        """(1 or n, 4, 4). A skinned mesh follows its joints alone, and its own node does not count."""
        if "skin" not in self.nodes[node]:
            return self.placed[node][None]
        skin = self.document["skins"][self.nodes[node]["skin"]]
        weights = [k for k in attributes if "WEIGHTS_" in k]
        joints = np.stack([self.joints[joint] for joint in skin["joints"]])
        if "inverseBindMatrices" in skin:
            joints = joints @ self.values(skin["inverseBindMatrices"])[: len(joints)].reshape(-1, 4, 4).mT
        blended = np.zeros((1, 4, 4)) if weights else np.eye(4)[None]
        for name in weights:
            numbers = self.values(attributes[name.replace("WEIGHTS", "JOINTS")])
            blended = blended + np.einsum("nk,nkij->nij", self.values(attributes[name]), joints[numbers])
        return blended

    def part(self, node: int, primitive: dict[str, Any]) -> Shape:
        attributes = primitive["attributes"]
        transforms = self.transforms(node, attributes)
        linear = transforms[:, :3, :3]
        points = (linear @ self.morphed(node, primitive, "POSITION")[..., None])[..., 0] + transforms[:, :3, 3]

        corners = self.values(primitive["indices"]).ravel() if "indices" in primitive else np.arange(len(points))
        faces = _faces(corners, primitive.get("mode", _TRIANGLES))
        if np.median(np.linalg.det(linear)) < 0:  # a mirror would turn the faces inside out
            faces = faces[:, ::-1]

        features = {}
        if "COLOR_0" in attributes:
            colors = self.morphed(node, primitive, "COLOR_0")
            features["colors"] = to_srgb(colors / np.iinfo(colors.dtype).max if colors.dtype.kind == "u" else colors)
        if "NORMAL" in attributes and not len(faces):
            features["normals"] = (self.morphed(node, primitive, "NORMAL")[:, None] @ np.linalg.pinv(linear))[:, 0]
        return Shape(points, triangulate(points, faces), features)


def read_gltf(path: Path, options: ReadOptions) -> Shape:
    scene = _Scene(path)
    parts = []
    count = 0
    for node in (node for node in scene.placed if "mesh" in scene.nodes[node]):
        for primitive in scene.document["meshes"][scene.nodes[node]["mesh"]]["primitives"]:
            if "POSITION" in primitive["attributes"] and primitive.get("mode") not in _LINES:
                parts.append(scene.part(node, primitive))
                parts[-1].triangles += count
                count += len(parts[-1].points)
                require_size(72 * count, MOST_BYTES)
    if not parts:
        return Shape(np.empty((0, 3)))

    features = {}
    for name, usual in (("colors", 1.0), ("normals", 0.0)):  # a marker may lack what the cloud beside it has
        if sum(len(part.points) for part in parts if name in part.features) > count / 2:
            features[name] = np.concatenate(
                [part.features.get(name, np.full_like(part.points, usual)) for part in parts]
            )
    points = np.concatenate([part.points for part in parts])
    return Shape(points, np.concatenate([part.triangles for part in parts]), features)
