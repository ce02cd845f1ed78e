"""Exact ties and zeros: with the groups and their signs known, the minimiser is a linear solve."""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._types import Bools, Floats
from tvmodel.linalg.csr import CSR, transposed_times
from tvmodel.linalg.union_find import average_components
from tvmodel.solvers.cut_pursuit.contraction import Contraction, FusedProblem
from tvmodel.solvers.maxflow.network import Network, subgradient

_REFINEMENTS = 12
_ROUNDING = 4e-15


def polish(
    point: Contraction, lam: float, merges: int, greedy: bool = False
) -> tuple[Contraction, bool]:
    """Minimise over the groups' values, fusing those that meet. Says whether it got there.

    It walks to the first meeting each time, so the objective never rises. With `greedy` it fuses
    all that would cross on the full step: far quicker on many groups, but it can go uphill.
    """
    while len(point.values):
        values, met = _descend(point.problem, point.values, lam, greedy)
        if not met:
            return point.at(values), True
        point, merges = point.fused(values), merges - 1
        if merges < 0:
            return point, False
    return point, True


def _descend(problem: FusedProblem, x: Floats, lam: float, greedy: bool) -> tuple[Floats, bool]:
    """Newton steps with the signs held. The factor has a ridge, so steps are repeated."""
    net, pull = problem.network, lam * subgradient(problem.network, x)
    for _ in range(_REFINEMENTS):
        force, settled = _force(problem.gram, problem.linear, pull, x)
        if settled:
            break
        x, tied, zeroed, met = _step(
            problem.gram, net, x, force, problem.factor.solve(force), greedy
        )
        if met:
            return average_components(
                x, problem.curvature, net.heads, net.tails, tied, zeroed
            ), True
    return x, False


@kernel
def _force(gram: CSR, linear: Floats, pull: Floats, x: Floats) -> tuple[Floats, bool]:
    """Minus the gradient, and whether each entry is within the rounding of its summands."""
    force, settled, largest = np.zeros(len(x)), True, 0.0
    for i in range(len(x)):
        largest = max(largest, abs(pull[i]))
    for i in range(len(x)):
        force[i], size = linear[i] - pull[i], abs(linear[i]) + largest
        for entry in range(gram.starts[i], gram.starts[i + 1]):
            summand = gram.values[entry] * x[gram.columns[entry]]
            force[i] -= summand
            size += abs(summand)
        settled &= abs(force[i]) <= _ROUNDING * size
    return force, settled


@kernel
def _step(
    gram: CSR, net: Network, x: Floats, force: Floats, direction: Floats, greedy: bool
) -> tuple[Floats, Bools, Bools, bool]:
    """An exact line search that stops where a sign would change; says which edges and nodes meet.

    Along a direction with no curvature the objective is linear, and falls until something meets.
    """
    bent = transposed_times(gram, direction, len(x))
    descent, curvature, first = 0.0, 0.0, np.inf
    for i in range(len(x)):
        descent += force[i] * direction[i]
        curvature += bent[i] * direction[i]
    times = np.zeros(len(net.heads) + len(x))
    for e in range(len(times)):
        if e < len(net.heads):
            gap = x[net.heads[e]] - x[net.tails[e]]
            closing = direction[net.tails[e]] - direction[net.heads[e]]
        else:
            i = e - len(net.heads)
            gap, closing = x[i], -direction[i] if net.sparsity[i] > 0.0 else 0.0
        times[e] = gap / closing if closing != 0.0 and gap / closing >= 0.0 else np.inf
        first = min(first, times[e])
    length = descent / curvature if curvature > 0.0 else np.inf
    if length > 2.0 and _is_noise(force, direction, x, gram):
        length = 1.0
    met = first <= length and first < np.inf
    if met and not (greedy and length <= 2.0):
        length = first
    elif length == np.inf:
        length = 1.0
    moved, meeting = np.zeros(len(x)), np.zeros(len(times), np.bool_)
    for i in range(len(x)):
        moved[i] = x[i] + length * direction[i]
    for e in range(len(times)):
        meeting[e] = met and times[e] <= length * (1.0 + 1e-12)
    return moved, meeting[: len(net.heads)], meeting[len(net.heads) :], met


@inner_loop
def _is_noise(force: Floats, direction: Floats, x: Floats, gram: CSR) -> bool:
    """Whether the descent along `direction` is no more than rounding could make it."""
    descent, size = 0.0, 0.0
    for i in range(len(x)):
        descent += force[i] * direction[i]
        for entry in range(gram.starts[i], gram.starts[i + 1]):
            size += abs(direction[i] * gram.values[entry] * x[gram.columns[entry]])
    return descent <= 1e-13 * size
