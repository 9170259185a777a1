import numpy as np
import pytest
from support import make_clouds

from bosw_lightning.core.plotting import heat, largest_shown
from bosw_lightning.core.rendering import Camera, render


@pytest.mark.parametrize("order", [1, -1])
def test_the_nearer_point_hides_the_farther(order):
    cloud, colors = np.array([[0, 0, 0.5], [0, 0, -0.5]]), np.eye(3)[:2]
    camera = Camera(np.eye(3), np.zeros(3), half_width=1, radius=0.2, floor=None)
    image = render(cloud[::order], colors[::order], camera, 40).astype(int)
    assert image[20, 20, 0] > 200 and not (image[..., 1] > image[..., 0]).any()
    assert image[18, 18, 0] > image[22, 22, 0] and image[0, 0].tolist() == [255] * 3


def test_one_camera_shows_a_smaller_shape_as_smaller_wherever_they_lie():
    cloud = make_clouds(1, 500)[0].astype(float)
    clouds = [cloud + 5e6, cloud / 2 + 5e6]
    images = [render(own, None, Camera.around(clouds), 80).astype(int) for own in clouds]
    large, small = ((image[..., 2] > image[..., 0] + 20).sum() for image in images)
    assert 2 < large / small < 5


@pytest.mark.parametrize("cloud", [np.zeros((1, 3)), np.ones((9, 1)), np.eye(2), np.eye(7)])
def test_any_cloud_leaves_a_mark(cloud):
    assert render(cloud, None, Camera.around([cloud]), 64).min() < 230


def test_floaters_are_marked_and_hide_no_dent():
    errors = np.r_[np.random.default_rng(0).uniform(0, 0.02, 900), np.full(50, 0.05), np.full(50, 100.0)]
    usual, dent, floater = heat(np.array([0.01, 0.05, 100]), largest_shown(errors))
    assert np.linalg.norm(usual - dent) > 0.5 and np.linalg.norm(dent - floater) > 0.5
