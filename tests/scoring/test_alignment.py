"""A known pose is undone, among clutter too; and where that cannot be, the scoring says so."""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import CUBE, CUBE_FACES, bosw, bosw_json, refusal, rows_of

from bosw_lightning import score
from bosw_lightning.core.io import read_shape, write_cloud


def lump(count, seed):
    """A closed surface without symmetry, of radius about 1."""
    directions = Rotation.random(count, rng=seed).apply([1, 0, 0])
    waves = np.random.default_rng(7).normal(0, 2.5, (3, 6))
    return directions * (1 + 0.12 * np.sin(directions @ waves + np.arange(6)).sum(1, keepdims=True))


def posed(points, scale=1.0):
    return scale * Rotation.random(rng=3).apply(points) + 100


def error_of(output, truth, target, **flags):
    """How far the first points of the output end from where they belong; and the report."""
    report = score(output, target, scores="cd_l1", **flags)
    transform = np.array(report["transform"])
    aligned = output[: len(truth)] @ transform[:3, :3].T + transform[:3, 3]
    return np.linalg.norm(aligned - truth, axis=1).max(), report


TARGET = lump(8000, 0)
RNG = np.random.default_rng(0)
TABLE = np.column_stack([RNG.uniform(-1.7, 1.7, (3000, 2)), np.full(3000, TARGET[:, 2].min() - 0.05)])


@pytest.mark.parametrize("align, scale, unit", [("rigid", 1, 1e-3), ("similarity", 40, 1)])
def test_a_copy_in_any_pose_is_moved_back_exactly(align, scale, unit):
    target = unit * TARGET[:1500]
    error, report = error_of(posed(target[::-1], scale), target[::-1], target, align=align)
    assert error < 1e-5 * unit and report["overlap"] == 1


def test_a_flat_shape_does_not_slide():
    plate = RNG.random((3000, 3)) * [2, 1, 0]
    plate = plate[(plate[:, 0] < 0.7) | (plate[:, 1] < 0.4)]
    assert error_of(posed(plate), plate, plate, align="rigid")[0] < 1e-5


def test_a_part_on_a_table_is_found():
    part = lump(8000, 1)
    part = part[part @ [1, 0, 1] > 0.2]
    error, report = error_of(posed(np.r_[part, TABLE]), part, TARGET, align="rigid")
    assert error < 0.02 and report["overlap"] == pytest.approx(len(part) / (len(part) + len(TABLE)), abs=0.02)


@pytest.mark.parametrize("is_in_place", [False, True])
def test_floaters_and_a_table_do_not_change_a_free_scale(is_in_place):
    whole = lump(6000, 2)
    output = np.r_[whole, TABLE, RNG.uniform(-9, 9, (400, 3)), [[1e4, 0, 0]]]
    assert error_of(output if is_in_place else posed(output, 0.1), whole, TARGET, align="similarity")[0] < 0.02


def test_scans_that_overlap_by_a_third_stay_in_place_and_are_found_from_any_pose():
    first = lump(12_000, 3)
    first, second = first[first[:, 0] < 0.2], TARGET[TARGET[:, 0] > -0.2]
    nudged = Rotation.from_rotvec([0, 0.02, 0.02]).apply(first)
    for output, flags in ((first, {}), (posed(first), {}), (nudged, {"in_place": True})):
        error, report = error_of(output, first, second, align="rigid", **flags)
        assert error < 0.03 and 0.25 < report["overlap"] < 0.45


def test_a_blurred_output_still_aligns():
    output = lump(600, 4) + RNG.normal(0, 0.08, (600, 3))
    assert error_of(posed(output), output, TARGET[:2000], align="rigid")[0] < 0.15


def test_poses_that_differ_by_a_symmetry_are_both_right():
    box = CUBE * [1, 2, 3]
    assert score((posed(box), CUBE_FACES), (box, CUBE_FACES), align="rigid")["hausdorff"] < 1e-6


def test_a_part_that_fits_in_two_unlike_places_is_refused():
    part = lump(5000, 5)
    target = np.r_[TARGET, TARGET + [4, 0, 0], TARGET + [8, 0, 0]]
    with pytest.raises(ValueError, match="two unlike poses.*in_place"):
        score(posed(part), target, align="rigid")


def test_a_pair_that_fits_nowhere_stops_the_scoring_or_is_counted():
    for name, cloud in {"good": posed(TARGET[:2000]), "bad": RNG.random((2000, 3)) * [6, 0.05, 0.05]}.items():
        write_cloud(Path(f"outputs/{name}.npy"), cloud)
        write_cloud(Path(f"targets/{name}.npy"), TARGET[:2000])
    command = ["score", "outputs", "targets", "--no_emd", "--align=rigid"]
    said = refusal(*command)
    assert "bad.npy: no pose" in said and "--skip_missing" in said and "--align" not in said
    report = bosw_json(*command, "--skip_missing", "-o", "scores.csv")
    assert report["missing_names"] == ["bad.npy"] and rows_of("scores.csv")[0]["overlap"] == "1.0"
    assert "Leave out --in_place" in refusal(*command, "--in_place")
    assert "--align" in refusal(*command[:-1], "--in_place")


def test_a_table_alone_is_not_laid_on_a_flat_side():
    plate = RNG.random((4000, 3)) * [0.7, 0.5, 0]
    box = CUBE * [1, 1.3, 1.7], CUBE_FACES
    with pytest.raises(ValueError, match="in_place"):
        score(posed(plate), box, align="similarity", no_emd=True)


def test_whoever_gave_align_is_not_told_to():
    part = lump(9000, 6)
    np.save("part.npy", part[part[:, 0] > 0.5] + 3)
    np.save("whole.npy", TARGET)
    assert "--align" in bosw("score", "part.npy", "whole.npy", "--no_emd").err
    assert "--align" not in bosw("score", "part.npy", "whole.npy", "--no_emd", "--align=rigid").err


def test_a_real_depth_scan_is_found_on_the_scan_of_its_whole(real):
    part, whole = (read_shape(real / f"redwood/{kind}/06188.ply").points for kind in ("partial", "complete"))
    assert error_of(posed(part), part, whole, align="rigid")[0] < 0.02 * np.ptp(whole, axis=0).max()
