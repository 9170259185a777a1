"""The functions that give arrays for arrays, and tensors with gradients for tensors. Only tensors load torch."""

from typing import Any

from bosw_lightning.core.clouds import is_tensor, real_array
from bosw_lightning.core.meshes import blends_at, checked_mesh, nearest_on_mesh
from bosw_lightning.core.transport.plan import Plan
from bosw_lightning.core.transport.problems import plan_between, plan_for_matrix


def optimal_transport(
    x: Any,
    y: Any,
    *,
    p: float = 1.0,
    tolerance: float = 1e-3,
    x_weights: Any = None,
    y_weights: Any = None,
    mass: float = 1.0,
) -> Plan:
    """The cheapest way to move the mass of one cloud onto another, where a unit of mass costs its distance ** p.

    Args:
        x: Points, ``(n, d)``.
        y: Points, ``(m, d)``.
        p: The order, at least 1.
        tolerance: ``distance`` is proved to be at most this share above the true ``W_p``. With 0 it is exact.
        x_weights: ``(n,)``, scaled here to sum to 1. A point of weight 0 is ignored.
        y_weights: ``(m,)``, likewise.
        mass: Move only this share, whichever is cheapest. The distance is then ``(cost / mass) ** (1 / p)``.

    Returns:
        A plan, with ``distance``, ``lower_bound``, the pieces ``rows``, ``columns`` and ``mass``, ``potentials``,
        ``dense()`` and ``carry(values)``. For tensors, ``distance`` has gradients to the points and the weights.

    >>> plan = optimal_transport([[0.0], [10.0]], [[13.0], [1.0]])
    >>> plan.distance, plan.dense().tolist()
    (2.0, [[0.0, 0.5], [0.5, 0.0]])
    """
    plan = plan_between(x, y, p=p, tolerance=tolerance, x_weights=x_weights, y_weights=y_weights, mass=mass)
    if not any(map(is_tensor, (x, y, x_weights, y_weights))):
        return plan
    from bosw_lightning.nn.ops.plans import of_points

    return of_points(plan, x, y, x_weights, y_weights)


def solve_transport(
    cost: Any, x_weights: Any = None, y_weights: Any = None, *, tolerance: float = 0.0, mass: float = 1.0
) -> Plan:
    """As :func:`optimal_transport`, for any matrix ``(n, m)`` of costs. ``distance`` is then the plan's cost.

    Costs may be negative, and an infinite one forbids its pair. For tensors, ``distance`` has gradients to the costs
    and the weights.

    >>> solve_transport([[1.0, 3.0], [2.0, float("inf")]]).distance
    2.5
    """
    plan = plan_for_matrix(cost, x_weights, y_weights, tolerance=tolerance, mass=mass)
    if not any(map(is_tensor, (cost, x_weights, y_weights))):
        return plan
    from bosw_lightning.nn.ops.plans import of_matrix

    return of_matrix(plan, cost, x_weights, y_weights)


def distance_to_mesh(points: Any, vertices: Any, faces: Any) -> Any:
    """``(n,)``: the exact distance from each point to the nearest triangle. It is found on the CPU's cores.

    Args:
        points: ``(n, 3)``.
        vertices: ``(v, 3)``. If these or the points are a tensor, so is the result, with gradients to both.
        faces: ``(f, 3)``: the indices of each triangle's corners. The mesh may be open.

    >>> distance_to_mesh([[0.2, 0.2, 3.0]], [[0, 0, 0], [1, 0, 0], [0, 1, 0]], [[0, 1, 2]]).tolist()
    [3.0]
    """
    mesh = checked_mesh(vertices, faces)
    nearest = nearest_on_mesh(points, mesh)
    if not (is_tensor(points) or is_tensor(vertices)):
        return nearest.distances
    from bosw_lightning.nn.ops.surfaces import distances_with_gradients

    blends = blends_at(real_array("points", points), mesh, nearest.indices)
    return distances_with_gradients(points, vertices, mesh.triangles[nearest.indices], blends)
