"""Meshes as surfaces: against libigl, SciPy and closed forms."""

import igl
import numpy as np
import pytest
import torch
from scipy.spatial import KDTree
from support import CUBE, CUBE_FACES, on_cube

from bosw_lightning import chamfer_distance, distance_to_mesh, score

RNG = np.random.default_rng(0)
MESH = CUBE, CUBE_FACES


@pytest.mark.parametrize("count", [1, 17, 5000])
@pytest.mark.parametrize("scale, offset", [(1, 0), (1e-6, 0), (30, 5e6)])
def test_distances_equal_libigls_with_slivers_and_triangles_of_no_area(count, scale, offset):
    corners = RNG.random((count, 1, 3)) + 0.1 * RNG.standard_normal((count, 3, 3))
    corners[1::5, 2] = corners[1::5, :2].mean(1) + 1e-9
    corners[2::5, 1] = corners[2::5, 0]
    corners[3::5] = corners[3::5, :1]
    vertices, faces = corners.reshape(-1, 3), np.arange(3 * count).reshape(-1, 3)
    points = np.r_[RNG.uniform(-0.5, 1.5, (700, 3)), 100 * RNG.standard_normal((5, 3))]
    expected = np.sqrt(igl.point_mesh_squared_distance(points, vertices, faces)[0])
    found = distance_to_mesh(points * scale + offset, vertices * scale + offset, faces)
    np.testing.assert_allclose(found / scale, expected, atol=1e-7)


def test_gradients_equal_finite_differences():
    points = (2 * torch.randn(12, 3, dtype=torch.float64)).requires_grad_()
    vertices = (torch.from_numpy(CUBE) + 0.1 * torch.randn(8, 3)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda a, b: distance_to_mesh(a, b, torch.from_numpy(CUBE_FACES)), (points, vertices)
    )


@pytest.mark.parametrize("faces, words", [([[0, 1, 8]], "from 0 to 7"), ([[0, 1]], "shape"), ([[0, 1, 1.5]], "whole")])
def test_bad_faces_are_refused(faces, words):
    with pytest.raises(ValueError, match=words):
        distance_to_mesh(CUBE, CUBE, faces)


def test_neighbours_of_large_clouds_equal_scipys():
    x, y = on_cube(40_000), np.r_[on_cube(70_000, 1), np.zeros((5000, 3))]
    expected = sum(np.square(KDTree(b).query(a)[0]).mean() for a, b in ((x, y), (y, x)))
    assert float(chamfer_distance(x, y)) == pytest.approx(expected, rel=1e-12)


def test_one_surface_in_other_faces_is_perfect_and_has_no_score_of_samples():
    found = score((CUBE, CUBE_FACES[::-1, [1, 2, 0]]), MESH)
    assert found["hausdorff"] < 1e-12 and found["fscore"] == 1 and found["normal_consistency"] == pytest.approx(1)
    assert found["left_out"].keys() == {"dcd", "emd", "w2", "sw2"} and "emd" not in found
    asked = score(MESH, MESH, n_points=500)
    assert asked["emd"] == pytest.approx(asked["floor"]["emd"], rel=0.2) and asked["emd"] > 0.02
    assert score(MESH, MESH, between_samples=True, n_points=500, no_emd=True)["cd_l1"] > 0.02


def test_a_part_is_accurate_and_incomplete():
    found = score((CUBE, CUBE_FACES[:2]), MESH)
    assert found["accuracy"] < 1e-12 and found["precision"] == 1
    assert found["completeness"] == pytest.approx((1 + 4 * 0.5) / 6, rel=0.01)
    capped = score((CUBE, CUBE_FACES[:2]), MESH, max_distance=0.5)
    assert capped["completeness"] == pytest.approx(0.5 / 3, rel=0.02)
    assert "hausdorff" not in capped and "max_distance" in capped["left_out"]["hausdorff"]


def test_other_units_give_the_same_shares():
    x = on_cube(600) + 0.01 * RNG.standard_normal((600, 3))
    metres, millimetres = (
        score(unit * x, (unit * CUBE, CUBE_FACES), no_emd=True, fscore_threshold=threshold)
        for unit, threshold in ((1, None), (1000, 10))
    )
    assert metres["fscore_threshold"] == 0.01 and 0.01 < metres["fscore"] < 0.9
    assert [millimetres[name] for name in ("fscore", "dcd")] == pytest.approx([metres["fscore"], metres["dcd"]])
    framed = score(1000 * x + 7, (1000 * CUBE + 7, CUBE_FACES), no_emd=True, target_frame=True)
    assert framed["accuracy"] == pytest.approx(metres["accuracy"] / 0.75**0.5)


def test_a_large_cloud_gets_no_transport_of_thinned_points():
    x = on_cube(26_000)
    assert score(x, x[::-1])["emd"] == 0
    found = score(x, x[::-1], tolerance=0)
    assert found["left_out"].keys() == {"emd", "w2"} and found["dcd"] == found["cd_l1"] == 0


def test_voxels_even_out_a_dense_spot():
    x = np.r_[on_cube(3000), [0.5, 0.5, 2] + 1e-4 * RNG.random((3000, 3))]
    assert score(x, MESH, no_emd=True)["precision"] == 0.5
    assert score(x, MESH, no_emd=True, voxel=0.05, fscore_threshold=0.03)["precision"] > 0.99
