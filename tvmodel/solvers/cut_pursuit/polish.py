"""Newton's method on the reduced problem, which makes ties and zeros exact.

While the sign of each value and of each difference is fixed, the penalty is linear, so the
minimiser is one linear solve. A kink is where a sign would change: two groups meet, or one reaches
zero.
"""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._types import Bools, Floats
from tvmodel.linalg.csr import CSR, transposed_times
from tvmodel.linalg.union_find import average_components
from tvmodel.program.network import Network, subgradient
from tvmodel.solvers.cut_pursuit.contraction import Contraction, GraphTVProblem

_REFINEMENTS = 12
_ROUNDING = 4e-15


def polish(
    point: Contraction, lam: float, merges: int, greedy: bool = False
) -> tuple[Contraction, bool]:
    """Minimise over the groups' values, merging at kinks; say whether the minimum was reached.

    It gives up after more than `merges` rounds of merging. Each step stops at the first kink, so
    the objective never rises. With `greedy` it takes the full step and merges at every kink on the
    way, which is far quicker on many groups but can raise the objective.
    """
    while len(point.values):
        values, hit_kink = _newton_steps(point.problem, point.values, lam, greedy)
        if not hit_kink:
            return point.with_values(values), True
        point, merges = point.recontracted(values), merges - 1
        if merges < 0:
            return point, False
    return point, True


def _newton_steps(
    problem: GraphTVProblem, x: Floats, lam: float, greedy: bool
) -> tuple[Floats, bool]:
    """Newton steps with the signs fixed; says whether they stopped at a kink.

    The factor includes a small ridge, so the step is repeated as iterative refinement.
    """
    net, penalty_subgradient = problem.network, lam * subgradient(problem.network, x)
    negative_gradient = np.empty(len(x))
    for _ in range(_REFINEMENTS):
        if _is_stationary(problem.gram, problem.linear, penalty_subgradient, x, negative_gradient):
            break
        direction = problem.factor.solve(negative_gradient)
        x, tied, zeroed, hit_kink = _line_search(
            problem.gram, net, x, negative_gradient, direction, problem.scale, greedy
        )
        if hit_kink:
            return average_components(
                x, problem.gram_diagonal, net.heads, net.tails, tied, zeroed
            ), True
    return x, False


@kernel
def _is_stationary(
    gram: CSR, linear: Floats, penalty_subgradient: Floats, x: Floats, negative_gradient: Floats
) -> bool:
    """Write the objective's `negative_gradient`, and say if it is all zero to within rounding."""
    stationary, largest = True, 0.0
    for i in range(len(x)):
        largest = max(largest, abs(penalty_subgradient[i]))
    for i in range(len(x)):
        negative_gradient[i] = linear[i] - penalty_subgradient[i]
        magnitude = abs(linear[i]) + largest
        for entry in range(gram.starts[i], gram.starts[i + 1]):
            summand = gram.values[entry] * x[gram.columns[entry]]
            negative_gradient[i] -= summand
            magnitude += abs(summand)
        stationary &= abs(negative_gradient[i]) <= _ROUNDING * magnitude
    return stationary


@kernel
def _line_search(
    gram: CSR,
    net: Network,
    x: Floats,
    negative_gradient: Floats,
    direction: Floats,
    scale: float,
    greedy: bool,
) -> tuple[Floats, Bools, Bools, bool]:
    """An exact line search that stops at the first kink, unless it is `greedy`.

    Returns the new point, the edges whose ends met, the nodes that reached zero, and whether there
    were any. Along a direction of no curvature the objective is linear, and falls until a kink.
    """
    gram_direction = transposed_times(gram, direction, len(x))
    descent, curvature, first_kink = 0.0, 0.0, np.inf
    for i in range(len(x)):
        descent += negative_gradient[i] * direction[i]
        curvature += gram_direction[i] * direction[i]
    kink_steps = np.zeros(len(net.heads) + len(x))
    for e in range(len(kink_steps)):
        if e < len(net.heads):
            distance = x[net.heads[e]] - x[net.tails[e]]
            closing_rate = direction[net.tails[e]] - direction[net.heads[e]]
        else:
            i = e - len(net.heads)
            distance, closing_rate = x[i], -direction[i] if net.sparsity[i] > 0.0 else 0.0
        kink_steps[e] = (
            distance / closing_rate
            if closing_rate != 0.0 and distance / closing_rate >= 0.0
            else np.inf
        )
        first_kink = min(first_kink, kink_steps[e])
    length = descent / curvature if curvature > 0.0 else np.inf
    if length > 2.0 and _is_rounding_error(negative_gradient, direction, x, gram, scale):
        length = 1.0
    hit_kink = first_kink <= length and first_kink < np.inf
    if hit_kink and not (greedy and length <= 2.0):
        length = first_kink
    elif length == np.inf:
        length = 1.0
    moved, reached = np.zeros(len(x)), np.zeros(len(kink_steps), np.bool_)
    for i in range(len(x)):
        moved[i] = x[i] + length * direction[i]
    for e in range(len(kink_steps)):
        reached[e] = hit_kink and kink_steps[e] <= length * (1.0 + 1e-12)
    return moved, reached[: len(net.heads)], reached[len(net.heads) :], hit_kink


@inner_loop
def _is_rounding_error(
    negative_gradient: Floats, direction: Floats, x: Floats, gram: CSR, scale: float
) -> bool:
    """Whether the descent along `direction` is no more than rounding could make it.

    The gradient is a difference of sums of fitted values and of responses. The latter are as large
    as `scale` even where `x` and their own sum are zero.
    """
    descent, magnitude = 0.0, 0.0
    for i in range(len(x)):
        descent += negative_gradient[i] * direction[i]
        for entry in range(gram.starts[i], gram.starts[i + 1]):
            magnitude += abs(direction[i] * gram.values[entry]) * max(
                abs(x[gram.columns[entry]]), scale
            )
    return descent <= 1e-13 * magnitude
