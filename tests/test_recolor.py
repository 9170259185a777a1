from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageCms
from support import bosw, refusal

from bosw_lightning import estimate_distance
from bosw_lightning.core.datasets.demo import demo_landscape
from bosw_lightning.core.io.images import Picture, read_image, write_image
from bosw_lightning.nn.tools.recolor import recolored

DAY = demo_landscape(False).rgb


def gap(first, second):
    a, b = (read_image(Path(path)).rgb.reshape(-1, 3)[::7] for path in (first, second))
    return estimate_distance(a, b, n_projections=6).value


@pytest.fixture
def dusk():
    write_image(Path("dusk.png"), demo_landscape(True))
    return "dusk.png"


def test_strength_goes_from_no_change_to_the_styles_colours(dusk):
    Image.fromarray(DAY).save("day.png")
    for strength in (0, 0.5, 1):
        bosw("color", "day.png", dusk, "-o", f"{strength}.png", "--strength", strength)
    np.testing.assert_array_equal(Image.open("0.png"), DAY)
    assert gap("0.5.png", dusk) == pytest.approx(gap("day.png", dusk) / 2, rel=0.15)
    assert gap("1.png", dusk) < gap("day.png", dusk) / 10


def test_real_photographs_come_ten_times_closer(real):
    source, style = real / "photos/ocean_day.jpg", real / "photos/autumn.jpg"
    bosw("color", source, style, "-o", "out.png")
    assert gap("out.png", style) < gap(source, style) / 10


def test_alpha_and_orientation_are_kept(dusk):
    alpha = np.broadcast_to(np.linspace(0, 255, 360).astype(np.uint8), (240, 360))
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.dstack([DAY, alpha])).save("turned.png", exif=exif)
    assert "transparency" in refusal("color", "turned.png", dusk, "-o", "out.jpg")
    bosw("color", "turned.png", dusk, "-o", "out.png")
    np.testing.assert_array_equal(Image.open("out.png").getchannel("A"), np.rot90(alpha, -1))


def test_a_coarse_palette_leaves_no_bands():
    ramp = Picture(np.tile(np.arange(64, 192, dtype=np.uint8)[None, :, None], (200, 1, 3)))
    colours = np.tile(np.linspace(64, 191, 16)[:, None], 3)
    rises = np.diff(recolored(ramp, colours, 2 * colours - 128).rgb.mean((0, 2)))
    assert 1 <= rises.min() <= rises.max() <= 3  # the nearest of the 16 colours would give 0 and 17


def test_sixteen_bit_palette_and_profiled_images_keep_their_colours():
    Image.fromarray(np.full((4, 4), 0x8080, np.uint16)).save("deep.tif")
    Image.new("RGB", (4, 4), (128,) * 3).quantize().save("palette.png")
    Image.new("CMYK", (4, 4), (0, 0, 0, 127)).save("print.tif")
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.new("RGB", (4, 4), (128,) * 3).save("tagged.png", icc_profile=profile)
    for name in ("deep.tif", "palette.png", "print.tif", "tagged.png"):
        assert (read_image(Path(name)).rgb == 128).all(), name


def test_the_real_images_agree_with_their_plain_twins(real):
    pairs = {"exif/Landscape_6.jpg": "exif/Landscape_1.jpg", "pillow/pil_sample_cmyk.jpg": "pillow/pil_sample_rgb.jpg"}
    for odd, plain in pairs.items():
        a, b = (read_image(real / "images" / name).rgb.astype(int) for name in (odd, plain))
        assert np.abs(a - b).mean() < 12, odd


def test_a_broken_image_is_named(dusk):
    Path("cut.png").write_bytes(Path(dusk).read_bytes()[:2000])
    Path("text.jpg").write_text("1 2 3")
    for name in ("cut.png", "text.jpg", "gone.png"):
        assert f"{name}: " in refusal("color", name, dusk, "-o", "out.png")
