"""Two penalties of one's own: a linear map with a norm, and a prox beside a CVXPY expression."""

import cvxpy as cp
import numpy as np

import tvmodel as tv
from tvmodel import testing


class Roughness(tv.Penalty):
    """How far each level is from the mean of its neighbours, summed."""

    def operator(self, graph: tv.Graph) -> object:
        return graph.laplacian / np.maximum(graph.laplacian.diagonal(), 1e-12)[:, None]


class Hinge(tv.Penalty):
    """Only negative coefficients cost anything."""

    def expression(self, u: cp.Expression, graph: tv.Graph) -> cp.Expression:
        return cp.sum(cp.neg(u))

    def prox(self, v: np.ndarray, step: float, graph: tv.Graph) -> np.ndarray:
        return np.clip(0, v, v + step)


testing.check_penalty(Roughness())
testing.check_penalty(Hinge())

hours = np.arange(24).repeat(5)
load = np.sin(hours * np.pi / 12) + np.random.default_rng(0).normal(0, 0.3, len(hours))
model = tv.Model(tv.cyclic("hour").penalize(Roughness() + 0.2 * Hinge()), intercept=False)
report = model.compile(tv.observations({"hour": hours, "load": load}, value="load")).verify(0.2)
print(report)
assert report.ok
