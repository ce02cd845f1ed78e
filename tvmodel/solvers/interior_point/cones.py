"""The penalties and bounds on z as cone constraints, each with its part of a Newton step.

A cone holds the slacks and multipliers of some rows. Eliminating them from its linearised
optimality conditions leaves all that the Newton system in x needs:

    d(dual) = (diag(hessian_diagonal) − rank_one rank_oneᵀ) dz + offset

The outer product is taken within each group of rows.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.linalg.group_norms import GroupNorm
from tvmodel.solvers.interior_point.second_order import SecondOrderCones
from tvmodel.solvers.splitting import LossRows, Splitting


class Cone(Protocol):
    """A cone constraint on some `rows` of z. `degree` is its number of complementary pairs."""

    rows: Ints | slice
    degree: int

    def dual(self) -> Floats:
        """The subgradient of g that the multipliers represent."""

    def complementarity(self, length: float = 0.0) -> float:
        """The inner product of slacks and multipliers, after a step of this length."""

    def hessian(self) -> tuple[Floats, Floats | None]:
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
        cones.append(AbsoluteValueCone(rows, z[rows], splitting.l1_weights[rows], complementarity))
    for sign, limit in ((1.0, splitting.upper), (-1.0, splitting.lower)):
        if len(rows := np.flatnonzero(np.isfinite(limit))):
            least_slack = np.sqrt(complementarity / splitting.row_curvature[rows])
            cones.append(BoundCone(rows, sign, limit[rows], z[rows], least_slack, complementarity))
    for block in splitting.block_penalties:
        if block.factor and block.norm.order == 2:
            cones.append(SecondOrderCones(block, z, complementarity))
        elif block.factor:
            cones.append(
                AbsoluteValueCone(
                    block.rows, z[block.rows], block.factor, complementarity, block.norm
                )
            )
    if (loss := splitting.loss_rows) is not None:
        cones.append(RobustLossCone(loss, z, complementarity))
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
    """Minimise cost · t with −t ≤ z ≤ t: one t for each row, or for each of the `groups`."""

    def __init__(
        self,
        rows: Ints | slice,
        z: Floats,
        cost: Floats | float,
        complementarity: float,
        groups: GroupNorm | None = None,
    ) -> None:
        bound, self.groups = np.abs(z), groups
        if groups is not None:
            bound, cost = groups.norms(z)[groups.labels], cost / groups.sizes[groups.labels]
        multiplier = np.full((2, len(z)), cost / 2)
        bound = bound + complementarity / multiplier[0]
        super().__init__(rows, np.array([bound - z, bound + z]), multiplier)

    def dual(self) -> Floats:
        return np.asarray(self.multiplier[0] - self.multiplier[1])

    def hessian(self) -> tuple[Floats, Floats | None]:
        self.weight = up, down = self.multiplier / self.slack
        self.total = self._sum(up + down)
        if self.groups is None:
            return 4 * up * down / self.total, None
        return up + down, (up - down) / np.sqrt(self.total)

    def offset(self, z: Floats, target: float | None) -> Floats:
        self.free_step = self._free_step(target)
        self.bound_step = self._sum(self.free_step[0] + self.free_step[1]) / self.total
        return np.asarray(
            self.free_step[0]
            - self.free_step[1]
            - (self.weight[0] - self.weight[1]) * self.bound_step
        )

    def recover_step(self, dz: Floats) -> float:
        up, down = self.weight
        if self.groups is None:  # written so that nothing cancels when one weight dwarfs the other
            self.d_slack = self.bound_step + np.array([-down, up]) * (2 * dz / self.total)
        else:
            d_bound = self.bound_step + self._sum((up - down) * dz) / self.total
            self.d_slack = d_bound + np.array([-dz, dz])
        self.d_multiplier = self.free_step - self.weight * self.d_slack
        return self._max_step()

    def _sum(self, values: Floats) -> Floats:
        """For each row, the sum over the rows that share its t."""
        return values if self.groups is None else self.groups.sums(values)[self.groups.labels]


class RobustLossCone(AbsoluteValueCone):
    """A quantile or Huber loss, as an absolute value plus a linear term.

    Huber's is smoothed: the absolute value is of what is left of a residual, once `smoothing` times
    the dual is taken off.
    """

    def __init__(self, loss: LossRows, z: Floats, complementarity: float) -> None:
        likelihood, (low, high) = loss.likelihood, loss.likelihood.slope_limits
        super().__init__(
            loss.rows, z[loss.rows] - likelihood.kinks, (high - low) / 2, complementarity
        )
        self._tilt, self._smoothing = (low + high) / 2, likelihood.smoothing

    def dual(self) -> Floats:
        return super().dual() + self._tilt

    def hessian(self) -> tuple[Floats, None]:
        diagonal = super().hessian()[0]
        self._share = 1 / (1 + self._smoothing * diagonal)
        return self._share * diagonal, None

    def offset(self, z: Floats, target: float | None) -> Floats:
        self._offset = super().offset(z, target)
        return self._share * self._offset

    def recover_step(self, dz: Floats) -> float:
        return super().recover_step(self._share * (dz - self._smoothing * self._offset))
