"""How a file is read."""

import dataclasses
import re
from dataclasses import KW_ONLY, dataclass
from typing import Self

from bosw_lightning.core.errors import BoswError, option, unknown

COLUMNS = ("auto", "xyz", "all")
FEATURES = ("normals", "colors")
ZEROS = ("points", "absent")
_READINGS = ("header", "no_header", "channels_first", "frame", "clouds", "mesh", "points", "6_floats")


@dataclass(frozen=True)
class ReadOptions:
    """``columns`` is xyz, all, or auto: all of an array's, and x, y and z of text. ``key`` picks an array.

    ``read_as`` and ``zeros`` settle what a file leaves open, and ``features`` names what is wanted besides the points.
    Whatever gives a score or a distance ``asks`` about all that is left open, where training takes the usual reading.
    """

    _: KW_ONLY
    columns: str = "auto"
    key: str | None = None
    read_as: str | None = None
    features: tuple[str, ...] = ()
    zeros: str | None = None
    asks: bool = False
    may_lack_key: bool = False  # a file that holds only one cloud is then read without it

    def __post_init__(self) -> None:
        if self.columns not in COLUMNS:
            raise unknown(option("data.columns"), self.columns, COLUMNS)
        if self.read_as not in (None, *_READINGS) and not self.floats:
            raise unknown(option("data.read_as"), str(self.read_as), _READINGS)
        if self.zeros not in (None, *ZEROS):
            raise unknown(option("zeros"), str(self.zeros), ZEROS)
        for name in self.features:
            if name not in FEATURES:
                raise unknown(option("data.features"), name, FEATURES)

    @property
    def floats(self) -> int | None:
        """For each point of a ``.bin``."""
        match = re.fullmatch(r"([3-9]|[1-9]\d)_floats", self.read_as or "")
        return int(match[1]) if match else None

    def coordinates(self, columns: int) -> int:
        """How many of an array's columns are coordinates."""
        has_features = self.columns == "auto" and self.features and not self.asks
        return min(3, columns) if self.columns == "xyz" or has_features else columns

    def for_both_sides(self) -> tuple[Self, Self]:
        """For outputs and for targets, whose keys may be given as ``pred,truth``. Only a target may lack a shared key.

        An output without it would be scored by another array, which may well be its input.
        """
        first, comma, second = (self.key or "").partition(",")
        if not comma:
            return self, dataclasses.replace(self, may_lack_key=True)
        return dataclasses.replace(self, key=first or None), dataclasses.replace(self, key=second or None)


class NoShape(BoswError):
    """A whole file that holds something else, such as notes or labels."""


class NoFeature(BoswError):
    """A shape without the colours or normals that were asked for."""


class CameraMatrix(NoShape):
    """A camera's matrix or a pose, which may well be named as the shapes beside it are."""


class OpenQuestion(BoswError):
    """A whole file that can be read in two ways."""
