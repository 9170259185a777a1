"""The PointNet encoder and the decoder."""

from .pointnet import PointNetAutoencoder

__all__ = ["PointNetAutoencoder"]
