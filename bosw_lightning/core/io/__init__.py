"""One point cloud or mesh in, one out."""

from .options import ReadOptions
from .read import CLOUD_SUFFIXES, read_shape
from .shape import Shape
from .write import check_cloud_suffix, write_cloud

__all__ = ["CLOUD_SUFFIXES", "ReadOptions", "Shape", "check_cloud_suffix", "read_shape", "write_cloud"]
