"""glTF and GLB, through trimesh. It gets only the geometry, and only buffers that were read and checked here."""

import base64
import io
import json
import struct
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np

from .._support.errors import BoswError
from .content import MOST_BYTES, decode, require_held, require_size
from .polygons import triangulate
from .shape import Shape

_PACKED = ("KHR_draco_mesh_compression", "EXT_meshopt_compression", "KHR_meshopt_compression")
_CONVERT = "Export it again without that, as Blender does by default."
_POINTS, _TRIANGLES, _STRIP, _FAN = 0, 4, 5, 6


def _chunks(data: bytes) -> list[bytes]:
    if not data.startswith(b"glTF"):
        return [data]
    version, length = struct.unpack_from("<II", data, 4)
    if version != 2:
        raise BoswError(f"it is glTF {version}, and only version 2 is read. Convert it with gltf-pipeline.")
    require_held(length, len(data), "bytes")
    chunks: list[bytes] = []
    at = 12
    while at < length and len(chunks) < 2:
        (size,) = struct.unpack_from("<I", data, at)
        require_held(size, len(data) - at - 8, "bytes in a chunk")
        chunks.append(data[at + 8 : at + 8 + size])
        at += 8 + size
    return chunks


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


def _geometry_only(document: dict[str, Any]) -> dict[str, Any]:
    """Refuses what trimesh would pass over or misread in silence."""
    used = [name for name in _PACKED if name in document.get("extensionsRequired", ())]
    used += [name for name in ("EXT_mesh_gpu_instancing",) if name in document.get("extensionsUsed", ())]
    if used:
        raise BoswError(f"it uses {used[0]}, which is not supported. {_CONVERT}")
    accessors: list[dict[str, Any]] = []

    def kept(number: int) -> int:
        accessor = document["accessors"][number]
        if "sparse" in accessor or accessor.get("normalized") or "bufferView" not in accessor:
            raise BoswError(f"its positions are sparse or quantised, which is not supported. {_CONVERT}")
        require_held(accessor["count"], document["bufferViews"][accessor["bufferView"]]["byteLength"], "values")
        accessors.append(accessor)
        return len(accessors) - 1

    meshes = []
    for mesh in document.get("meshes", ()):
        primitives = []
        for part in (part for part in mesh["primitives"] if "POSITION" in part["attributes"]):
            if (mode := part.get("mode", _TRIANGLES)) == _FAN:
                raise BoswError(f"it has triangle fans, which are not supported. {_CONVERT}")
            if mode in (_POINTS, _TRIANGLES, _STRIP):
                indices = {"indices": kept(part["indices"])} if "indices" in part else {}
                primitives.append(
                    {"mode": mode, "attributes": {"POSITION": kept(part["attributes"]["POSITION"])}, **indices}
                )
        meshes.append({"primitives": primitives})
    keys = ("children", "mesh", "matrix", "translation", "rotation", "scale")
    nodes = [{key: node[key] for key in keys if key in node} for node in document.get("nodes", ())]
    children = [child for node in nodes for child in node.get("children", ())]
    scenes = document.get("scenes") or [{"nodes": sorted(set(range(len(nodes))) - set(children))}]
    roots = scenes[document.get("scene", 0)].get("nodes", [])
    if len({*children, *roots}) < len(children) + len(roots):
        raise BoswError("its nodes do not form a tree. Export it again.")
    views = document.get("bufferViews", [])
    return {
        "asset": document["asset"],
        "accessors": accessors,
        "bufferViews": views,
        "meshes": meshes,
        "nodes": nodes,
        "scenes": [{"nodes": roots}],
    }


def read_gltf(path: Path) -> Shape:
    import trimesh

    text, *binary = _chunks(path.read_bytes())
    document = json.loads(decode(text.rstrip(b"\0") if binary else text))
    plain, buffers = _geometry_only(document), {}
    for number, buffer in enumerate(document.get("buffers", ())):
        buffers[f"{number}.bin"] = data = _buffer(buffer["uri"], path.parent) if "uri" in buffer else b"".join(binary)
        require_held(buffer["byteLength"], len(data), "bytes in a buffer")
    plain["buffers"] = [{"uri": name, "byteLength": len(data)} for name, data in buffers.items()]
    scene = trimesh.load_scene(
        io.BytesIO(json.dumps(plain).encode()), "gltf", trimesh.resolvers.ZipResolver(buffers), process=False
    )
    placed: list[Any] = [scene.graph[node] for node in scene.graph.nodes_geometry]
    parts: list[Any] = [scene.geometry[name] for _, name in placed]
    require_size(sum(24 * (len(part.vertices) + len(getattr(part, "faces", ()))) for part in parts), MOST_BYTES)
    points, triangles, count = [np.empty((0, 3))], [np.empty((0, 3), np.int64)], 0
    for (matrix, _), part in zip(placed, parts):
        points.append(np.asarray(part.vertices, np.float64) @ matrix[:3, :3].T + matrix[:3, 3])
        triangles.append(triangulate(points[-1], np.asarray(getattr(part, "faces", triangles[0]))) + count)
        count += len(part.vertices)
    return Shape(np.concatenate(points), np.concatenate(triangles))
