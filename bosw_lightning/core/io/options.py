"""How a file is read."""

import re
from dataclasses import KW_ONLY, dataclass

from bosw_lightning.core.errors import BoswError, option, unknown

COLUMNS = ("auto", "xyz", "all")
FEATURES = ("normals", "colors")
_READINGS = ("header", "no_header", "channels_first", "frame", "clouds", "mesh", "points", "6_floats")


@dataclass(frozen=True)
class ReadOptions:
    """``columns`` is xyz, all, or auto: all of an array's, and x, y and z of text. ``key`` picks an array.

    ``read_as`` settles what a file leaves open, and ``features`` names what is wanted besides the points.
    """

    _: KW_ONLY
    columns: str = "auto"
    key: str | None = None
    read_as: str | None = None
    features: tuple[str, ...] = ()
    only_beside: bool = False  # the features are no reason to take an array's further columns for anything else

    def __post_init__(self) -> None:
        if self.columns not in COLUMNS:
            raise unknown(option("data.columns"), self.columns, COLUMNS)
        if self.read_as not in (None, *_READINGS) and not self.floats:
            raise unknown(option("data.read_as"), str(self.read_as), _READINGS)
        for name in self.features:
            if name not in FEATURES:
                raise unknown(option("data.features"), name, FEATURES)

    @property
    def floats(self) -> int | None:
        """For each point of a ``.bin``."""
        found = re.fullmatch(r"([3-9]|[1-9]\d)_floats", self.read_as or "")
        return int(found[1]) if found else None

    def coordinates(self, columns: int) -> int:
        """How many of an array's columns are coordinates."""
        has_features = self.columns == "auto" and self.features and not self.only_beside
        return min(3, columns) if self.columns == "xyz" or has_features else columns


class NoShape(BoswError):
    """A whole file that holds something else, such as notes or labels."""


class NoFeature(BoswError):
    """A shape without the colours or normals that were asked for."""


class CameraMatrix(NoShape):
    """A camera's matrix or a pose, which may well be named as the shapes beside it are."""


class OpenQuestion(BoswError):
    """A whole file that can be read in two ways."""
