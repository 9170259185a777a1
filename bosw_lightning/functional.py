"""The door to each distance. Arrays give arrays, and load no torch. Tensors give tensors, with gradients.

A cloud is ``(n, d)``, a batch ``(..., n, d)``, or a list of clouds of any sizes. Batch shapes broadcast.

- ``x_weights`` ``(..., n)`` are scaled here to sum to 1. A point of weight 0 is ignored, even if it is NaN.
- ``x_lengths`` ``(...)`` say how many points of each cloud of a padded batch are real. The padding may hold NaN.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from bosw_lightning.core.arguments import (
    ARRAYS,
    Arrays,
    batch_shape,
    checked_cloud,
    checked_directions,
    checked_pair,
    checked_weights,
    flat,
    flattened,
    real_points,
)
from bosw_lightning.core.clouds import Pair, is_tensor
from bosw_lightning.core.errors import BoswError, require_count, require_number
from bosw_lightning.core.neighbours import Nearest, chamfer_distances, k_nearest_in_batch
from bosw_lightning.core.sphere.randomise import even_directions, require_design

if TYPE_CHECKING:
    from bosw_lightning.core.transport.batches import Matching
    from bosw_lightning.core.transport.plan import ArrayPlan
    from bosw_lightning.nn.ops.plans import TensorPlan


def _has_tensor(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(is_tensor(part) for part in values)
    return is_tensor(values)


def _library_of(*arguments: Any) -> Arrays:
    if not any(_has_tensor(values) for values in arguments):
        return ARRAYS
    from bosw_lightning.nn.ops.clouds import TENSORS

    return TENSORS


def _pair(*arguments: Any, beside: Any = None) -> tuple[Pair, bool]:
    """And whether it is of arrays."""
    library = _library_of(*arguments, beside)
    return checked_pair(library, *arguments), library is ARRAYS


def _shaped(values: np.ndarray, batch: tuple[int, ...], pair: Pair) -> Any:
    """With the batch's own shape, in the clouds' type. One value is a NumPy scalar."""
    with np.errstate(over="ignore"):
        return values.astype(pair.x.dtype, copy=False).reshape(batch + values.shape[1:])[()]


def _sliced(pair: Pair, directions: Any, p: float) -> list[Any]:
    from bosw_lightning.core.sliced import sliced_distances

    directions = checked_directions(ARRAYS, directions, pair, p)
    batch = batch_shape(pair, directions.shape[:-2])
    results = sliced_distances(flattened(pair, batch), flat(directions, batch, 2, shared=True), p)
    return [_shaped(values, batch, pair) for values in results]


def sliced_wasserstein(
    x: Any,
    y: Any,
    directions: Any = None,
    p: float = 2.0,
    *,
    x_weights: Any = None,
    y_weights: Any = None,
    x_lengths: Any = None,
    y_lengths: Any = None,
    n_projections: int = 100,
    seed: int = 0,
) -> Any:
    """``SW_p = mean(slice_costs(...)) ** (1 / p)``, of shape ``(...)``.

    Without ``directions``, it uses ``n_projections`` evenly spread ones, which are the same at each call with one
    ``seed``. Where the clouds are equal, the value and the gradient are 0.

    >>> x = np.array([[0.0, 0.0], [1.0, 2.0]])
    >>> float(sliced_wasserstein(x, x + 2.0, np.eye(2)))
    2.0
    """
    pair, are_arrays = _pair(x, y, x_weights, y_weights, x_lengths, y_lengths, beside=directions)
    if are_arrays:
        if directions is None:
            require_design(n_projections, seed)
            directions = even_directions(n_projections, pair.x.shape[-1], seed)
        return _sliced(pair, directions, p)[0]
    from bosw_lightning.nn.directions.fixed import fixed_directions
    from bosw_lightning.nn.ops.sliced import pair_distance

    if directions is None:
        directions = fixed_directions(n_projections, pair.x, seed)
    return pair_distance(pair, directions, p)[0]


def slice_costs(
    x: Any,
    y: Any,
    directions: Any,
    p: float = 2.0,
    *,
    x_weights: Any = None,
    y_weights: Any = None,
    x_lengths: Any = None,
    y_lengths: Any = None,
) -> Any:
    """``(..., L)``: for each direction θ, ``W_p^p`` between the projections ``x·θ`` and ``y·θ``.

    ``directions`` are ``(L, d)`` or ``(..., L, d)``. They are used as given, so make them unit vectors.

    >>> x = np.array([[0.0, 0.0], [1.0, 2.0]])
    >>> slice_costs(x, x + [3.0, 0.0], np.eye(2))
    array([9., 0.])
    """
    pair, are_arrays = _pair(x, y, x_weights, y_weights, x_lengths, y_lengths, beside=directions)
    if are_arrays:
        return _sliced(pair, directions, p)[1]
    from bosw_lightning.nn.ops.sliced import pair_costs

    return pair_costs(pair, directions, p)


def chamfer_distance(
    x: Any,
    y: Any,
    *,
    x_weights: Any = None,
    y_weights: Any = None,
    x_lengths: Any = None,
    y_lengths: Any = None,
    one_way: bool = False,
) -> Any:
    """``mean_i min_j |x_i - y_j|² + mean_j min_i |x_i - y_j|²``, of shape ``(...)``. The means take the weights.

    With ``one_way`` it is only the first term: from x to y.

    >>> float(chamfer_distance([[0.0], [10.0]], [[1.0], [13.0]]))
    10.0
    """
    pair, are_arrays = _pair(x, y, x_weights, y_weights, x_lengths, y_lengths)
    if are_arrays:
        batch = batch_shape(pair)
        return _shaped(chamfer_distances(flattened(pair, batch), one_way), batch, pair)
    from bosw_lightning.nn.ops.neighbours import pair_chamfer

    return pair_chamfer(pair, one_way)


def nearest_neighbours(x: Any, y: Any, k: int = 1, *, x_lengths: Any = None, y_lengths: Any = None) -> Nearest:
    """``distances`` and ``indices``, ``(..., n, k)`` each: the k nearest points of y to each point of x, nearest first.

    The distances are not squared. The padding of x gets the distance 0 and the index -1.

    >>> nearest_neighbours([[0.0]], [[5.0], [-2.0], [3.0]], k=2)
    Nearest(distances=array([[2., 3.]]), indices=array([[1, 2]]))
    """
    require_count("k", k)
    pair, are_arrays = _pair(x, y, None, None, x_lengths, y_lengths)
    batch = batch_shape(pair)
    pair = flattened(pair, batch)
    fewest = pair.y.shape[1] if pair.y_weights is None or k == 1 else int(pair.y_weights.sum(1).min())
    if k > fewest:
        raise BoswError(f"k is {k}, but a cloud of y has only {fewest:,} points. Ask for fewer neighbours.")
    if are_arrays:
        nearest: Any = k_nearest_in_batch(pair, k)
    else:
        from bosw_lightning.nn.ops.neighbours import pair_neighbours

        nearest = pair_neighbours(pair, k)
    return Nearest(*(values.reshape(*batch, pair.x.shape[1], k) for values in nearest))


def distance_to_mesh(points: Any, vertices: Any, faces: Any, *, lengths: Any = None) -> Any:
    """``(..., n)``: the exact distance from each point to the nearest triangle. It is found on the CPU's cores.

    Args:
        points: ``(..., n, 3)``, or a list of clouds.
        vertices: ``(v, 3)``, or ``(..., v, 3)`` for a mesh of its own to each cloud. They get gradients too.
        faces: ``(f, 3)``: the indices of each triangle's corners. The mesh may be open.
        lengths: ``(...)``, for a padded batch. Padding gets the distance 0.

    >>> distance_to_mesh([[0.2, 0.2, 3.0]], [[0, 0, 0], [1, 0, 0], [0, 1, 0]], [[0, 1, 2]]).tolist()
    [3.0]
    """
    library = _library_of(points, vertices)
    points, sizes = checked_cloud(library, "points", points)
    vertices = checked_cloud(library, "vertices", vertices)[0]
    home = points if is_tensor(points) and not points.is_cpu else vertices
    points, vertices = (
        library.like(values, home, library.float_type(points, vertices)) for values in (points, vertices)
    )
    is_real = real_points(library, "lengths", lengths, sizes, points)
    batch = batch_shape(Pair(points, vertices))
    arguments = (
        flat(points, batch, 2),
        None if is_real is None else flat(is_real, batch, 1),
        flat(vertices, batch, 2, True),
    )
    if library is ARRAYS:
        from bosw_lightning.core.meshes import feet_on_meshes

        distances: Any = feet_on_meshes(*arguments, faces, with_blends=False).distances
    else:
        from bosw_lightning.nn.ops.surfaces import distances_to_meshes

        distances = distances_to_meshes(*arguments, faces)
    return distances.reshape(*batch, points.shape[-2])


def _require_transport(p: float, tolerance: float, mass: float = 1.0) -> None:
    require_number("p", p, 1)
    require_number("tolerance", tolerance, 0)
    require_number("mass", mass, 0, 1, strict=True)


def earth_movers_distance(
    x: Any,
    y: Any,
    p: float = 1.0,
    tolerance: float = 1e-3,
    x_weights: Any = None,
    y_weights: Any = None,
    x_lengths: Any = None,
    y_lengths: Any = None,
) -> Any:
    """The Wasserstein distance ``W_p``, of shape ``(...)``. The clouds and their weights get gradients.

    With p = 1 it is the mean distance that mass travels in the best plan. It is proved to be at most the share
    ``tolerance`` too high, and with 0 it is exact. It runs on the CPU's cores. A cloud with NaN gives NaN.

    >>> float(earth_movers_distance([[0.0], [10.0]], [[13.0], [1.0]]))
    2.0
    """
    _require_transport(p, tolerance)
    pair, are_arrays = _pair(x, y, x_weights, y_weights, x_lengths, y_lengths)
    if are_arrays:
        from bosw_lightning.core.transport.batches import distances_of, plans_of

        batch = batch_shape(pair)
        return _shaped(distances_of(plans_of(flattened(pair, batch), p, tolerance)), batch, pair)
    from bosw_lightning.nn.ops.transport import pair_transport

    return pair_transport(pair, p, tolerance)


def optimal_matching(
    x: Any, y: Any, *, p: float = 1.0, tolerance: float = 1e-3, x_lengths: Any = None, y_lengths: Any = None
) -> "Matching":
    """The best one-to-one matching between clouds of one size. The arguments are :func:`earth_movers_distance`'s.

    Returns:
        ``indices`` ``(..., n)``: the partner of ``x[i]`` in y, or -1 for padding; ``distance`` ``(...)``, with
        gradients; and ``lower_bound``, for which ``distance <= (1 + tolerance) * lower_bound``.

    >>> optimal_matching([[0.0], [10.0]], [[13.0], [1.0]]).indices
    array([1, 0])
    """
    from bosw_lightning.core.transport.batches import Matching, best_matchings

    _require_transport(p, tolerance)
    pair, are_arrays = _pair(x, y, None, None, x_lengths, y_lengths)
    batch = batch_shape(pair)
    pair = flattened(pair, batch)
    if are_arrays:
        matching = best_matchings(pair, p, tolerance)[0]
    else:
        from bosw_lightning.nn.ops.transport import pair_matching

        matching = pair_matching(pair, p, tolerance)
    return Matching(*(values.reshape(batch + tuple(values.shape[1:]))[()] for values in matching))


def optimal_transport(
    x: Any,
    y: Any,
    *,
    p: float = 1.0,
    tolerance: float = 1e-3,
    x_weights: Any = None,
    y_weights: Any = None,
    mass: float = 1.0,
) -> "ArrayPlan | TensorPlan":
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
        A plan, with ``distance``, ``lower_bound``, the arcs ``rows``, ``columns`` and ``mass``, ``potentials``,
        ``dense()`` and ``carry(values)``. For tensors, ``distance`` has gradients to the points and the weights.

    >>> plan = optimal_transport([[0.0], [10.0]], [[13.0], [1.0]])
    >>> plan.distance, plan.dense().tolist()
    (2.0, [[0.0, 0.5], [0.5, 0.0]])
    """
    from bosw_lightning.core.transport.plan import plan_between

    _require_transport(p, tolerance, mass)
    pair, are_arrays = _pair(x, y, x_weights, y_weights)
    if batch := batch_shape(pair):
        raise BoswError(
            f"give one cloud (points, d) on each side, not a batch {batch}. earth_movers_distance takes those."
        )
    if are_arrays:
        return plan_between(*pair, p=p, tolerance=tolerance, mass=mass)
    from bosw_lightning.nn.ops.plans import plan_of_points

    return plan_of_points(pair, p, tolerance, mass)


def solve_transport(
    cost: Any, x_weights: Any = None, y_weights: Any = None, *, tolerance: float = 0.0, mass: float = 1.0
) -> "ArrayPlan | TensorPlan":
    """As :func:`optimal_transport`, for any matrix ``(n, m)`` of costs. ``distance`` is then the plan's cost.

    Costs may be negative, and an infinite one forbids its pair. For tensors, ``distance`` has gradients to the costs
    and the weights.

    >>> solve_transport([[1.0, 3.0], [2.0, float("inf")]]).distance
    2.5
    """
    from bosw_lightning.core.transport.plan import plan_for_matrix

    _require_transport(1, tolerance, mass)
    library = _library_of(cost, x_weights, y_weights)
    cost = library.of("cost", cost)
    if cost.ndim != 2 or 0 in cost.shape:
        raise BoswError(f"cost must be a matrix (n, m) that is not empty; its shape is {tuple(cost.shape)}.")
    cost = library.like(cost, cost, library.float_type(cost))
    x_weights = checked_weights(library, "x_weights", x_weights, None, cost, cost.shape[0])
    y_weights = checked_weights(library, "y_weights", y_weights, None, cost, cost.shape[1])
    if batch_shape(Pair(cost, cost, x_weights, y_weights)):
        raise BoswError("x_weights and y_weights must have one axis: a weight for each row, and for each column.")
    if library is ARRAYS:
        return plan_for_matrix(cost, x_weights, y_weights, tolerance=tolerance, mass=mass)
    from bosw_lightning.nn.ops.plans import plan_of_matrix

    return plan_of_matrix(cost, x_weights, y_weights, tolerance, mass)
