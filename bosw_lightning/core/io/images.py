"""Images in their true colours: upright, in sRGB, with their alpha."""

import contextlib
import io
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bosw_lightning.core.errors import BoswError, without_warnings
from bosw_lightning.core.storage import atomic

from .content import first_bytes, naming

if TYPE_CHECKING:
    from PIL import Image

MOST_PIXELS = 100_000_000
_WRITTEN = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".webp": "WEBP", ".tif": "TIFF", ".tiff": "TIFF"}
IMAGE_SUFFIXES = (*_WRITTEN, ".bmp", ".gif", ".ppm")
_OPTIONS = {"JPEG": {"quality": 95, "subsampling": 0}, "WEBP": {"quality": 95}, "PNG": {"compress_level": 3}}


@dataclass
class Picture:
    """``rgb`` (height, width, 3) and ``alpha`` (height, width), both uint8."""

    rgb: np.ndarray
    alpha: np.ndarray | None = None

    def sample(self, count: int, seed: int) -> np.ndarray:
        """The colours of ``count`` pixels, as floats. A pixel counts as much as it is visible."""
        rng = np.random.default_rng(seed)
        pixels = self.rgb.reshape(-1, 3)
        quantiles = (rng.permutation(count) + rng.random(count)) / count
        if self.alpha is None or not self.alpha.any():
            return pixels[(quantiles * len(pixels)).astype(np.intp)].astype(np.float64)
        ends = np.cumsum(self.alpha, dtype=np.float64)
        return pixels[np.searchsorted(ends[:-1], quantiles * ends[-1], "right")].astype(np.float64)


def read_image(path: Path) -> Picture:
    from PIL import Image, ImageOps, UnidentifiedImageError

    too_large = BoswError(f"it has more than {MOST_PIXELS // 10**6} million pixels, which is the limit. Scale it down.")
    with naming(path), without_warnings():
        first_bytes(path)
        try:
            opened = Image.open(path, formats=[*dict.fromkeys(_WRITTEN.values()), "BMP", "GIF", "PPM"])
        except UnidentifiedImageError:
            raise BoswError(f"it is not a readable image. Save it as one of {' '.join(IMAGE_SUFFIXES)}.") from None
        except Image.DecompressionBombError:
            raise too_large from None
        with opened:
            if opened.width * opened.height > MOST_PIXELS:
                raise too_large
            return _true_colours(ImageOps.exif_transpose(opened))


def _true_colours(image: "Image.Image") -> Picture:
    from PIL import Image, ImageCms

    profile = image.info.get("icc_profile")
    alpha = None
    if image.mode.startswith(("I", "F")):  # Pillow's own conversion clips these to white
        values = np.nan_to_num(np.asarray(image, np.float32))
        white = 65535 if image.mode != "F" else next((top for top in (1, 255) if values.max() <= top), 65535)
        image = Image.fromarray((values * (255 / white)).clip(0, 255).round().astype(np.uint8))
    elif image.has_transparency_data:
        image = image.convert("LA" if image.mode in ("L", "LA") else "RGBA")
        alpha = np.array(image.getchannel("A"))
        image = image.convert(image.mode[:-1])
    if image.mode not in ("RGB", "L", "CMYK"):
        image = image.convert("RGB")
    if profile:
        with contextlib.suppress(ImageCms.PyCMSError, OSError):  # viewers ignore a profile that does not fit
            image = (
                ImageCms.profileToProfile(image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB")
                or image
            )
    return Picture(np.array(image.convert("RGB")), alpha)


def check_image_suffix(path: Path, picture: Picture) -> None:
    if path.suffix.lower() not in _WRITTEN:
        raise BoswError(
            f"{path}: an image cannot be written in this format. End the name in one of {' '.join(_WRITTEN)}."
        )
    if _WRITTEN[path.suffix.lower()] == "JPEG" and picture.alpha is not None and picture.alpha.min() < 255:
        raise BoswError(f"{path}: the source has transparency, which JPEG cannot hold. Write .png or .webp instead.")


def write_image(path: Path, picture: Picture) -> None:
    from PIL import Image

    check_image_suffix(path, picture)
    kind = _WRITTEN[path.suffix.lower()]
    image = Image.fromarray(picture.rgb)
    if picture.alpha is not None and kind != "JPEG":
        image.putalpha(Image.fromarray(picture.alpha))
    with atomic(path) as partial:
        image.save(partial, kind, **_OPTIONS.get(kind, {}))


def palette(picture: Picture, count: int) -> np.ndarray:
    """An image's colours, reduced to a few by k-means on a sample of its pixels. They are the same for every seed."""
    from sklearn.cluster import KMeans
    from threadpoolctl import threadpool_limits

    pixels = picture.sample(20 * count, 0)
    with without_warnings(), threadpool_limits(1):  # few colours are no fault; sums must repeat
        return KMeans(count, init=pixels[:count], n_init=1, max_iter=10).fit(pixels).cluster_centers_
