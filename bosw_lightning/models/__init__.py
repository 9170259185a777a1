"""Encoders and decoders, and their names."""

from .network import ARCHITECTURE, Network

__all__ = ["ARCHITECTURE", "Network"]
