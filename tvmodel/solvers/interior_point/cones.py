"""The penalties and bounds on z as cone constraints, each with its part of a Newton step.

A cone holds the slacks and multipliers of some rows. Eliminating them from its linearised
optimality conditions leaves all that the Newton system in x needs:

    d(dual) = (diag(hessian_diagonal) − rank_one rank_oneᵀ) dz + offset
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.solvers.splitting import Splitting


class Cone(Protocol):
    """A cone constraint on some `rows` of z. `degree` is its number of complementary pairs."""

    rows: Ints | slice
    degree: int

    def dual(self) -> Floats:
        """The subgradient of g that the multipliers represent."""

    def complementarity(self, length: float = 0.0) -> float:
        """The inner product of slacks and multipliers, after a step of this length."""

    def hessian(self) -> tuple[Floats | float, Floats | None]:
        """`hessian_diagonal`, and `rank_one` if there is one, at the current point."""

    def offset(self, z: Floats, target: float | None) -> Floats:
        """`offset` for the predictor if `target` is None; else for the corrector.

        `target` is the complementarity that the corrector aims at for each pair.
        """

    def recover_step(self, dz: Floats) -> float:
        """Find the slacks' and multipliers' step, and return its longest feasible length."""

    def advance(self, length: float) -> None:
        """Take a step of this length."""


def cones_of(splitting: Splitting, z: Floats, complementarity: float) -> list[Cone]:
    """The splitting's cones, started with each slack times multiplier near `complementarity`."""
    cones: list[Cone] = []
    if len(rows := np.flatnonzero(splitting.l1_weights)):
        cones.append(
            AbsoluteValueCone(
                rows, z[rows], splitting.l1_weights[rows], complementarity, per_row=True
            )
        )
    for sign, limit in ((1.0, splitting.upper), (-1.0, splitting.lower)):
        if len(rows := np.flatnonzero(np.isfinite(limit))):
            least_slack = np.sqrt(complementarity / splitting.row_curvature[rows])
            cones.append(BoundCone(rows, sign, limit[rows], z[rows], least_slack, complementarity))
    for block in splitting.block_penalties:
        if block.factor and block.part.kind == "l2":
            cones.append(SecondOrderCone(block.rows, z[block.rows], block.factor, complementarity))
        elif block.factor:
            cones.append(
                AbsoluteValueCone(
                    block.rows, z[block.rows], block.factor, complementarity, per_row=False
                )
            )
    return cones


class _Orthant:
    """Positive slacks and multipliers, paired entry by entry."""

    def __init__(self, rows: Ints | slice, slack: Floats, multiplier: Floats) -> None:
        self.rows, self.degree = rows, slack.size
        self.slack, self.multiplier = slack, multiplier
        self.d_slack, self.d_multiplier = 0 * slack, 0 * slack

    def complementarity(self, length: float = 0.0) -> float:
        moved = self.slack + length * self.d_slack, self.multiplier + length * self.d_multiplier
        return float(np.vdot(*moved))

    def advance(self, length: float) -> None:
        self.slack += length * self.d_slack
        self.multiplier += length * self.d_multiplier

    def _free_step(self, target: float | None) -> Floats:
        """The step in the multipliers if the slacks did not change."""
        if target is None:
            return -self.multiplier
        return (target - self.d_slack * self.d_multiplier) / self.slack - self.multiplier

    def _max_step(self) -> float:
        """The longest step that keeps slacks and multipliers non-negative."""
        decrease_rate = min(
            (self.d_slack / self.slack).min(), (self.d_multiplier / self.multiplier).min()
        )
        return -1 / float(decrease_rate) if decrease_rate < 0 else math.inf


class BoundCone(_Orthant):
    """sign · z ≤ sign · limit. The start need not satisfy it."""

    def __init__(
        self,
        rows: Ints,
        sign: float,
        limit: Floats,
        z: Floats,
        least_slack: Floats,
        complementarity: float,
    ) -> None:
        slack = np.maximum(sign * (limit - z), least_slack)
        super().__init__(rows, slack, complementarity / slack)
        self.sign, self.limit = sign, limit

    def dual(self) -> Floats:
        return self.sign * self.multiplier

    def hessian(self) -> tuple[Floats, None]:
        self.weight = self.multiplier / self.slack
        return self.weight, None

    def offset(self, z: Floats, target: float | None) -> Floats:
        self.free_step = self._free_step(target)
        self.primal_residual = self.sign * (self.limit - z) - self.slack
        return self.sign * (self.free_step - self.weight * self.primal_residual)

    def recover_step(self, dz: Floats) -> float:
        self.d_slack = self.primal_residual - self.sign * dz
        self.d_multiplier = self.free_step - self.weight * self.d_slack
        return self._max_step()


class AbsoluteValueCone(_Orthant):
    """Minimise cost · t with −t ≤ z ≤ t: one t `per_row` (ℓ₁ norm), or one for all (max norm)."""

    def __init__(
        self,
        rows: Ints | slice,
        z: Floats,
        cost: Floats | float,
        complementarity: float,
        per_row: bool,
    ) -> None:
        multiplier = np.full((2, len(z)), cost / (2 if per_row else 2 * len(z)))
        bound = (np.abs(z) if per_row else np.abs(z).max()) + complementarity / multiplier[0]
        super().__init__(rows, np.array([bound - z, bound + z]), multiplier)
        self.per_row = per_row

    def dual(self) -> Floats:
        return np.asarray(self.multiplier[0] - self.multiplier[1])

    def hessian(self) -> tuple[Floats, Floats | None]:
        self.weight = up, down = self.multiplier / self.slack
        self.total = self._sum(self.weight)
        if self.per_row:
            return 4 * up * down / self.total, None
        return up + down, (up - down) / np.sqrt(self.total)

    def offset(self, z: Floats, target: float | None) -> Floats:
        self.free_step = self._free_step(target)
        self.bound_step = self._sum(self.free_step) / self.total
        return np.asarray(
            self.free_step[0]
            - self.free_step[1]
            - (self.weight[0] - self.weight[1]) * self.bound_step
        )

    def recover_step(self, dz: Floats) -> float:
        up, down = self.weight
        if self.per_row:  # written so that nothing cancels when one weight dwarfs the other
            self.d_slack = self.bound_step + np.array([-down, up]) * (2 * dz / self.total)
        else:
            self.d_slack = self.bound_step + (up - down) @ dz / self.total + np.array([-dz, dz])
        self.d_multiplier = self.free_step - self.weight * self.d_slack
        return self._max_step()

    def _sum(self, values: Floats) -> Floats:
        return np.asarray(values[0] + values[1] if self.per_row else values.sum())


class SecondOrderCone:
    """Minimise cost · t with ‖z‖₂ ≤ t, under Nesterov–Todd scaling.

    The slack is (t, z), and the multiplier is (cost, −dual).
    """

    degree = 1

    def __init__(self, rows: slice, z: Floats, cost: float, complementarity: float) -> None:
        self.rows: Ints | slice = rows
        self.slack = np.append(np.linalg.norm(z) * 1.5 + complementarity / cost, z)
        self.multiplier = np.append(cost, 0 * z)
        self.d_slack, self.d_multiplier = 0 * self.slack, 0 * self.slack

    def dual(self) -> Floats:
        return -self.multiplier[1:]

    def complementarity(self, length: float = 0.0) -> float:
        return float(
            (self.slack + length * self.d_slack) @ (self.multiplier + length * self.d_multiplier)
        )

    def hessian(self) -> tuple[float, Floats]:
        sizes = _hyperbolic_norm(self.slack), _hyperbolic_norm(self.multiplier)
        slack, multiplier = self.slack / sizes[0], self.multiplier / sizes[1]
        scaling_point = slack + np.append(multiplier[0], -multiplier[1:])
        self.scaling_point = scaling_point / math.sqrt(2 + 2 * max(slack @ multiplier, 1.0))
        self.unit = math.sqrt(sizes[0] / sizes[1])
        self.leading_entry = 2 * self.scaling_point[0] ** 2 - 1
        return self.unit**-2, self.scaling_point[1:] * math.sqrt(2 / self.leading_entry) / self.unit

    def offset(self, z: Floats, target: float | None) -> Floats:
        self.free_step = -self.multiplier
        if target is not None:
            a, b = self._scaled(self.d_slack, -1), self._scaled(self.d_multiplier, 1)
            head, tail = target - a @ b, -(a[0] * b[1:] + b[0] * a[1:])
            v = self._scaled(self.multiplier, 1)
            first = (v[0] * head - v[1:] @ tail) / _hyperbolic_norm(v) ** 2
            self.free_step = self.free_step + self._scaled(
                np.append(first, (tail - first * v[1:]) / v[0]), -1
            )
        return np.asarray(
            -self.free_step[1:]
            - 2
            * self.scaling_point[0]
            * self.free_step[0]
            / self.leading_entry
            * self.scaling_point[1:]
        )

    def recover_step(self, dz: Floats) -> float:
        d_bound = self.unit**2 * self.free_step[0] + 2 * self.scaling_point[0] * (
            self.scaling_point[1:] @ dz
        )
        self.d_slack = np.append(d_bound / self.leading_entry, dz)
        self.d_multiplier = self.free_step - self._scaled(self._scaled(self.d_slack, -1), -1)
        self.d_multiplier[0] = 0.0
        return min(
            _step_to_boundary(self.slack, self.d_slack),
            _step_to_boundary(self.multiplier, self.d_multiplier),
        )

    def advance(self, length: float) -> None:
        self.slack += length * self.d_slack
        self.multiplier += length * self.d_multiplier

    def _scaled(self, vector: Floats, power: int) -> Floats:
        """The scaling matrix, or with `power` -1 its inverse, times `vector`."""
        head, tail = self.scaling_point[0], power * self.scaling_point[1:]
        along = tail @ vector[1:]
        rest = vector[1:] + (vector[0] + along / (1 + head)) * tail
        return np.asarray(np.append(head * vector[0] + along, rest) * self.unit**power)


def _hyperbolic_norm(vector: Floats) -> float:
    """√(t² − ‖z‖²), which is positive inside the second-order cone."""
    length = float(np.linalg.norm(vector[1:]))
    return math.sqrt(max(vector[0] - length, 1e-16 * vector[0]) * (vector[0] + length))


def _step_to_boundary(vector: Floats, step: Floats) -> float:
    """The multiple of `step` that takes `vector` to the boundary of the second-order cone."""
    norm = _hyperbolic_norm(vector)
    unit, step = vector / norm, step / norm
    along = unit[0] * step[0] - unit[1:] @ step[1:]
    decrease_rate = float(
        np.linalg.norm(step[1:] - (along + step[0]) / (unit[0] + 1) * unit[1:]) - along
    )
    return 1 / decrease_rate if decrease_rate > 0 else math.inf
