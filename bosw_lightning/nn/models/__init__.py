"""Encoders and decoders, and their names."""

from .network import Network

__all__ = ["Network"]
