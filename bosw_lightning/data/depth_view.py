from dataclasses import dataclass


@dataclass
class DepthView:
    points: int
    normals: int | None
