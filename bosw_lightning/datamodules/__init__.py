"""The LightningDataModules."""

from .clouds import ModelNet40DataModule, PointCloudDataModule, ShapeNetDataModule

__all__ = ["ModelNet40DataModule", "PointCloudDataModule", "ShapeNetDataModule"]
