"""A transport plan in tensors."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.arguments import flattened
from bosw_lightning.core.clouds import Pair
from bosw_lightning.core.transport.plan import ArrayPlan, Plan, plan_between, plan_for_matrix

from .clouds import as_arrays, as_tensor
from .precision import widest_float
from .tracing import outside_compiler
from .transport import Known, weights_term, with_gradients


class TensorPlan(Plan[Tensor, Tensor]):
    @classmethod
    def of(cls, plan: ArrayPlan, distance: Tensor) -> "TensorPlan":
        rows, columns = (torch.from_numpy(ends).to(distance.device) for ends in (plan.rows, plan.columns))
        mass = torch.from_numpy(plan.mass).to(distance.dtype).to(distance.device)
        return cls(distance, distance.new_tensor(plan.lower_bound), rows, columns, mass, plan.shape, plan.duals, plan.p)

    @cached_property
    def potentials(self) -> tuple[Tensor, Tensor]:
        f, g = (torch.from_numpy(values).to(self.mass.dtype).to(self.mass.device) for values in self._potentials())
        return f, g

    def dense(self) -> Tensor:
        return self.mass.new_zeros(self.shape).index_put_((self.rows, self.columns), self.mass, accumulate=True)

    def carry(self, values: Any) -> Tensor:
        values = as_tensor("values", values).to(self.mass.device)
        self._require_columns(tuple(values.shape))
        mass = self.mass.reshape(-1, *[1] * (values.ndim - 1))
        carried = values[self.columns] * mass
        summed = carried.new_zeros(self.shape[0], *values.shape[1:]).index_add(0, self.rows, carried)
        moved = mass.new_zeros(self.shape[0], *mass.shape[1:]).index_add(0, self.rows, mass)
        return (summed / moved.where(moved > 0, 1)).where(moved > 0, math.nan)


def _cost(plan: ArrayPlan, cost: Tensor, *weights: Tensor | None) -> Tensor:
    arcs = TensorPlan.of(plan, cost.new_zeros((), dtype=widest_float(cost.device)))
    return (cost[arcs.rows, arcs.columns] * arcs.mass).sum() + weights_term(plan, 1.0, *weights)


@outside_compiler
def plan_of_points(pair: Pair, p: float, tolerance: float, mass: float) -> TensorPlan:
    plan = plan_between(*as_arrays(pair), p=p, tolerance=tolerance, mass=mass)
    return TensorPlan.of(plan, with_gradients(flattened(pair, ()), [plan], p)[0])


@outside_compiler
def plan_of_matrix(cost: Tensor, x_weights: Any, y_weights: Any, tolerance: float, mass: float) -> TensorPlan:
    matrix, _, a, b = as_arrays(Pair(cost, None, x_weights, y_weights))
    plan = plan_for_matrix(matrix, a, b, tolerance=tolerance, mass=mass)
    return TensorPlan.of(plan, Known.apply(np.array(plan.distance), partial(_cost, plan), cost, x_weights, y_weights))
