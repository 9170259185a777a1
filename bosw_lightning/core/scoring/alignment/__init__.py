"""Moves an output onto its target, from any pose. docs/method.md has the method."""

from bosw_lightning.core.errors import BoswError


class NoPose(BoswError):
    """No pose fits, or two do."""
