"""The signed error is right, or is left out with the reason."""

import numpy as np
import pytest
import trimesh
from support import CUBE, CUBE_FACES, bosw_json, write_ply

from bosw_lightning import distance_to_mesh

POINTS = np.r_[
    np.random.default_rng(0).uniform(-0.3, 1.3, (3000, 3)), np.indices((7, 7, 7)).reshape(3, -1).T / 4 - 0.25
]
CORNERS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0.5, 0.5, 0]])
SPLIT = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 4, 3], [4, 2, 3]])  # a tetrahedron with one edge split
IN_CUBE = (np.abs(POINTS - 0.5) < 0.5).all(1)
IN_TETRAHEDRON = (POINTS > 0).all(1) & (POINTS.sum(1) < 1)


def signed_errors(vertices, faces, points=POINTS):
    """Or the reason why there are none."""
    np.save("points.npy", points)
    found = bosw_json("score", "points.npy", write_ply("mesh.ply", vertices, faces), "-o=errors.ply", "--no_emd")
    fields = trimesh.load("errors.ply").metadata["_ply_raw"]["vertex"]["data"]
    return found["left_out"].get("signed_error") or fields["scalar_signed_error"]


@pytest.mark.parametrize(
    "vertices, faces, is_inside",
    [
        (CUBE, CUBE_FACES[:, ::-1], IN_CUBE),
        (CORNERS, SPLIT, IN_TETRAHEDRON),
        (CORNERS, np.r_[SPLIT, [[1, 2, 4]]], IN_TETRAHEDRON),
        (np.r_[CUBE, CUBE / 2 + 0.7], np.r_[CUBE_FACES, CUBE_FACES + 8], IN_CUBE | (abs(POINTS - 0.95) < 0.25).all(1)),
    ],
    ids=["inside out", "split edge", "flat face", "overlapping"],
)
def test_a_closed_mesh_has_an_inside(vertices, faces, is_inside):
    signed = signed_errors(vertices, faces)
    is_clear = np.abs(signed) > 1e-6
    np.testing.assert_array_equal((signed < 0)[is_clear], is_inside[is_clear])


def test_an_open_mesh_has_a_side_beside_a_split_edge_too():
    is_away = POINTS[:, 0] > np.linalg.norm(POINTS[:, 1:].clip(max=0), axis=1) + 0.3  # from the missing face
    signed = signed_errors(CORNERS, SPLIT[[0, 1, 3, 4]], POINTS[is_away])
    is_clear = np.abs(signed) > 1e-6
    np.testing.assert_array_equal((signed < 0)[is_clear], IN_TETRAHEDRON[is_away][is_clear])


@pytest.mark.parametrize(
    "vertices, faces",
    [
        (CUBE, np.r_[CUBE_FACES[:5], CUBE_FACES[5:, ::-1]]),
        (CUBE, np.r_[CUBE_FACES, CUBE_FACES[:, ::-1]]),
        (CUBE, CUBE_FACES[:4]),
        (np.r_[CUBE / 2, CUBE / 2 + 0.4], np.r_[CUBE_FACES, CUBE_FACES[:, ::-1] + 8]),
    ],
    ids=["mixed", "doubled", "pieces", "one part inside out"],
)
def test_faces_that_disagree_give_no_sign(vertices, faces):
    assert "mesh" in signed_errors(vertices, faces)


@pytest.mark.parametrize("direction", [[1, 1, 1], [1, -1, 1], [0.3, 0.3, 0], [0.1, 0.7, 0.2]])
def test_a_face_of_no_area_is_a_segment(direction):
    direction = np.array(direction)
    along = (POINTS @ direction / (direction @ direction)).clip(0, 1)
    expected = np.linalg.norm(POINTS - along[:, None] * direction, axis=1)
    for face in ([2, 0, 1], [0, 2, 1], [1, 0, 2]):
        found = distance_to_mesh(POINTS, np.outer([0, 1, 0.3], direction), [face])
        np.testing.assert_allclose(found, expected, atol=1e-12)
