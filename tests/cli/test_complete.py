from pathlib import Path

import numpy as np
import pytest
import trimesh
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from support import SMALL, bosw, bosw_json, refusal, write_ply

from bosw_lightning import load_model, score
from bosw_lightning.core.io import Shape, read_shape, write_cloud
from bosw_lightning.core.io.options import ReadOptions
from bosw_lightning.inference.completion import complete_scan, read_scan

RNG = np.random.default_rng(0)


def ball(count):
    points = RNG.standard_normal((count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def knows_balls(scans):
    """Stands for a network: the ball that fits a scan best, with a floor of points beside it that it makes up."""
    for scan in scans:
        *doubled, rest = np.linalg.lstsq(np.column_stack([scan, np.ones(len(scan))]), np.square(scan).sum(1))[0]
        centre = np.array(doubled) / 2
        radius = np.sqrt(rest + centre @ centre)
        yield centre + radius * np.concatenate([ball(1000), 0.05 * ball(24) + [2, 0, -1]])


def covered_share(added, away):
    """Of the unit ball's far side, how much has an added point near it."""
    hidden = ball(2000)
    return (KDTree(added).query(hidden[hidden @ away > 0.5])[0] < 0.25).mean()


FRONT = (points := ball(4000))[points[:, 2] > 0]


@pytest.mark.parametrize("place", [[0, 0, 1], [-1, 0, 0], [0, 1, 0]])
def test_points_are_added_behind_the_scan_and_never_in_space_that_was_seen_to_be_empty(place):
    scan = 3 * Rotation.align_vectors([place], [[0, 0, 1]])[0].apply(FRONT) + 5e6
    whole = complete_scan(knows_balls, 256, Shape(scan), 5e6 + 1000 * np.array(place), None).shape
    added = (whole.points[whole.added] - 5e6) / 3
    assert np.array_equal(whole.points[~whole.added], scan) and len(added) < len(scan)
    assert covered_share(added, -np.array(place)) > 0.9
    surface = 3 * ball(4000) + 5e6
    before, after = (score(cloud, surface, no_emd=True)["cd_l1"] for cloud in (scan, whole.points))
    assert after < 0.45 * before
    assert (added @ place).max() < 0.1 and (added @ place).min() < -0.9
    assert np.median(np.abs(np.linalg.norm(added, axis=1) - 1)) < 0.15


def test_a_network_that_fills_space_that_was_seen_to_be_empty_is_not_believed():
    def knows_only_solids(scans):
        for scan in scans:
            bulk = RNG.uniform([-3, -3, -2], [3, 3, 1], (2000, 3)) + scan.mean(0)
            behind = 0.3 * ball(600) + scan.mean(0) - [0, 0, 0.9]
            yield np.concatenate([scan, bulk, behind])

    assert not complete_scan(knows_only_solids, 256, Shape(FRONT), [0, 0, 1000], None).shape.added.any()


def test_noise_does_not_make_a_dense_scan_look_like_several_views():
    across = RNG.uniform(-1, 1, (150_000, 2))
    across = across[np.linalg.norm(across, axis=1) < 0.97]
    scan = np.column_stack([across, np.sqrt(1 - np.square(across).sum(1))])
    scan += 0.015 * RNG.standard_normal(scan.shape)
    whole = complete_scan(knows_balls, 256, Shape(scan), None, None).shape
    assert covered_share(whole.points[whole.added], [0, 0, -1]) > 0.9


def test_a_whole_scan_gets_nothing():
    assert not complete_scan(knows_balls, 256, Shape(ball(4000)), None, None).shape.added.any()


def test_a_scan_with_z_up_is_completed_on_its_unseen_side():
    whole = complete_scan(knows_balls, 256, Shape(FRONT[:, [0, 2, 1]] * [1, -1, 1]), None, None).shape
    assert covered_share(whole.points[whole.added], [0, 1, 0]) > 0.9 and whole.points[whole.added, 1].min() > -0.1


def test_normals_and_intensity_stay():
    normals = dict(zip(("nx", "ny", "nz"), FRONT.T))
    scan = read_scan(Path(write_ply("a.ply", FRONT, **normals, intensity=7 + FRONT[:, 0])), ReadOptions())
    complete_scan(knows_balls, 256, scan, None, None).write(Path("b.ply"))
    rows = trimesh.load("b.ply").metadata["_ply_raw"]["vertex"]["data"][: len(FRONT)]
    np.testing.assert_allclose([rows["nz"], rows["intensity"]], [FRONT[:, 2], 7 + FRONT[:, 0]], rtol=1e-6)


@pytest.mark.parametrize("ahead", [-1, 1])
def test_a_camera_at_the_origin_may_look_either_way(ahead):
    seen = FRONT[FRONT[:, 2] > 1 / 5]  # from five radii away
    scan = seen * [1, 1, -ahead] + [0, 0, 5 * ahead]
    whole = complete_scan(knows_balls, 256, Shape(scan), "0,0,0", None).shape
    assert (ahead * whole.points[whole.added, 2]).mean() > 5.3


def test_a_pcds_viewpoint_is_the_camera():
    header = "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nWIDTH {0}\nHEIGHT 1\n"
    header += "VIEWPOINT 9 0 0 1 0 0 0\nPOINTS {0}\nDATA ascii"
    np.savetxt("a.pcd", FRONT[:, ::-1], header=header.format(len(FRONT)), comments="")
    whole = complete_scan(knows_balls, 256, read_shape("a.pcd"), None, None).shape
    assert whole.points[whole.added, 0].mean() < -0.3


def test_the_command_keeps_points_and_colours_and_marks_the_rest(clouds, trained):
    bosw("train", "--config=complete.yaml", *SMALL["complete"], f"--data.root={clouds}", "--run_dir=run")
    colors = RNG.integers(256, size=FRONT.shape)
    for name in ("a", "deep/b"):
        write_cloud(Path(f"scans/{name}.ply"), FRONT + 1000, colors / 255)
    found = bosw_json("complete", "run", "scans/a.ply", "-o", "whole.ply", "--picture", "whole.png", "--up", "-y")
    rows = trimesh.load("whole.ply").metadata["_ply_raw"]["vertex"]["data"]
    assert rows["scalar_added"].tolist() == [0] * len(FRONT) + [1] * found["added"] and found["measured"] == len(FRONT)
    assert np.array_equal(rows["x"][: len(FRONT)], FRONT[:, 0] + 1000)
    assert np.array_equal(rows["green"][: len(FRONT)], colors[:, 1])
    assert load_model("run").complete("scans/a.ply", up="-y").added.sum() == found["added"]

    assert bosw_json("complete", "run", "scans", "-o", "wholes")["scans"] == 2 and Path("wholes/deep/b.ply").is_file()
    assert "--camera must be three" in refusal("complete", "run", "scans/a.ply", "-o", "x.ply", "--camera", "-1,2")
    assert "complete.yaml" in refusal("complete", trained, "scans/a.ply", "-o", "x.ply")
