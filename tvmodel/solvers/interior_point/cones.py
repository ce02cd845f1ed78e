"""The functions of z as cone constraints, each with its part of an interior-point step.

A block holds slacks and multipliers for some rows. Its linearised conditions come down to
d(dual) = (diag(bend) − turn turnᵀ) dz + offset, which is all that the outer system needs.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.solvers.splitting import Splitting


class Block(Protocol):
    """`degree` is the number of complementary pairs."""

    rows: Ints | slice
    degree: int

    def dual(self) -> Floats:
        """The subgradient that the multipliers stand for."""

    def product(self, length: float = 0.0) -> float:
        """Slacks times multipliers, after that much of the last step."""

    def curvature(self) -> tuple[Floats | float, Floats | None]:
        """`bend` and `turn` at the present point."""

    def offset(self, z: Floats, target: float | None) -> Floats:
        """For the predictor if `target` is None; else for the corrector that aims there."""

    def follow(self, dz: Floats) -> float:
        """Work out the block's own step, and return how far along it the cone reaches."""

    def advance(self, length: float) -> None:
        """Take that much of the step."""


def blocks_of(splitting: Splitting, z: Floats, product: float) -> list[Block]:
    """Blocks that start with each slack times its multiplier near `product`."""
    blocks: list[Block] = []
    if len(rows := np.flatnonzero(splitting.slope)):
        blocks.append(Absolute(rows, z[rows], splitting.slope[rows], product, each=True))
    for sign, limit in ((1.0, splitting.upper), (-1.0, splitting.lower)):
        if len(rows := np.flatnonzero(np.isfinite(limit))):
            least = np.sqrt(product / splitting.stiffness[rows])
            blocks.append(Limit(rows, sign, limit[rows], z[rows], least, product))
    for joint in splitting.joints:
        if joint.factor and joint.part.kind == "l2":
            blocks.append(Euclidean(joint.rows, z[joint.rows], joint.factor, product))
        elif joint.factor:
            blocks.append(Absolute(joint.rows, z[joint.rows], joint.factor, product, each=False))
    return blocks


class _Orthant:
    """Positive slacks and multipliers, paired entry by entry."""

    def __init__(self, rows: Ints | slice, slack: Floats, multiplier: Floats) -> None:
        self.rows, self.degree = rows, slack.size
        self.slack, self.multiplier = slack, multiplier
        self.d_slack, self.d_multiplier = 0 * slack, 0 * slack

    def product(self, length: float = 0.0) -> float:
        moved = self.slack + length * self.d_slack, self.multiplier + length * self.d_multiplier
        return float(np.vdot(*moved))

    def advance(self, length: float) -> None:
        self.slack += length * self.d_slack
        self.multiplier += length * self.d_multiplier

    def _push(self, target: float | None) -> Floats:
        """The change in the multipliers if the slacks were to stand still."""
        if target is None:
            return -self.multiplier
        return (target - self.d_slack * self.d_multiplier) / self.slack - self.multiplier

    def _reach(self) -> float:
        fall = min((self.d_slack / self.slack).min(), (self.d_multiplier / self.multiplier).min())
        return -1 / float(fall) if fall < 0 else math.inf


class Limit(_Orthant):
    """sign · z ≤ sign · limit. The start need not satisfy it."""

    def __init__(
        self, rows: Ints, sign: float, limit: Floats, z: Floats, least: Floats, product: float
    ) -> None:
        slack = np.maximum(sign * (limit - z), least)
        super().__init__(rows, slack, product / slack)
        self.sign, self.limit = sign, limit

    def dual(self) -> Floats:
        return self.sign * self.multiplier

    def curvature(self) -> tuple[Floats, None]:
        self.weight = self.multiplier / self.slack
        return self.weight, None

    def offset(self, z: Floats, target: float | None) -> Floats:
        self.push, self.lag = self._push(target), self.sign * (self.limit - z) - self.slack
        return self.sign * (self.push - self.weight * self.lag)

    def follow(self, dz: Floats) -> float:
        self.d_slack = self.lag - self.sign * dz
        self.d_multiplier = self.push - self.weight * self.d_slack
        return self._reach()


class Absolute(_Orthant):
    """−t ≤ z ≤ t at a price on t: one t for `each` row (ℓ₁), or one for all (the maximum)."""

    def __init__(
        self, rows: Ints | slice, z: Floats, price: Floats | float, product: float, each: bool
    ) -> None:
        multiplier = np.full((2, len(z)), price / (2 if each else 2 * len(z)))
        top = (np.abs(z) if each else np.abs(z).max()) + product / multiplier[0]
        super().__init__(rows, np.array([top - z, top + z]), multiplier)
        self.each = each

    def dual(self) -> Floats:
        return np.asarray(self.multiplier[0] - self.multiplier[1])

    def curvature(self) -> tuple[Floats, Floats | None]:
        self.weight = up, down = self.multiplier / self.slack
        self.total = self._sum(self.weight)
        if self.each:
            return 4 * up * down / self.total, None
        return up + down, (up - down) / np.sqrt(self.total)

    def offset(self, z: Floats, target: float | None) -> Floats:
        self.push = self._push(target)
        self.lift = self._sum(self.push) / self.total
        return np.asarray(
            self.push[0] - self.push[1] - (self.weight[0] - self.weight[1]) * self.lift
        )

    def follow(self, dz: Floats) -> float:
        up, down = self.weight
        if self.each:  # written so that nothing cancels when one weight dwarfs the other
            self.d_slack = self.lift + np.array([-down, up]) * (2 * dz / self.total)
        else:
            self.d_slack = self.lift + (up - down) @ dz / self.total + np.array([-dz, dz])
        self.d_multiplier = self.push - self.weight * self.d_slack
        return self._reach()

    def _sum(self, values: Floats) -> Floats:
        return np.asarray(values[0] + values[1] if self.each else values.sum())


class Euclidean:
    """‖z‖₂ ≤ t at a price on t, Nesterov–Todd scaled. Vectors are (t, z) and (price, −dual)."""

    degree = 1

    def __init__(self, rows: slice, z: Floats, price: float, product: float) -> None:
        self.rows: Ints | slice = rows
        self.slack = np.append(np.linalg.norm(z) * 1.5 + product / price, z)
        self.multiplier = np.append(price, 0 * z)
        self.d_slack, self.d_multiplier = 0 * self.slack, 0 * self.slack

    def dual(self) -> Floats:
        return -self.multiplier[1:]

    def product(self, length: float = 0.0) -> float:
        return float(
            (self.slack + length * self.d_slack) @ (self.multiplier + length * self.d_multiplier)
        )

    def curvature(self) -> tuple[float, Floats]:
        sizes = _depth(self.slack), _depth(self.multiplier)
        slack, multiplier = self.slack / sizes[0], self.multiplier / sizes[1]
        point = slack + np.append(multiplier[0], -multiplier[1:])
        self.point = point / math.sqrt(2 + 2 * max(slack @ multiplier, 1.0))
        self.unit, self.corner = math.sqrt(sizes[0] / sizes[1]), 2 * self.point[0] ** 2 - 1
        return self.unit**-2, self.point[1:] * math.sqrt(2 / self.corner) / self.unit

    def offset(self, z: Floats, target: float | None) -> Floats:
        self.push = -self.multiplier
        if target is not None:
            a, b = self._scaled(self.d_slack, -1), self._scaled(self.d_multiplier, 1)
            head, tail = target - a @ b, -(a[0] * b[1:] + b[0] * a[1:])
            v = self._scaled(self.multiplier, 1)
            first = (v[0] * head - v[1:] @ tail) / _depth(v) ** 2
            self.push = self.push + self._scaled(
                np.append(first, (tail - first * v[1:]) / v[0]), -1
            )
        return np.asarray(
            -self.push[1:] - 2 * self.point[0] * self.push[0] / self.corner * self.point[1:]
        )

    def follow(self, dz: Floats) -> float:
        rise = self.unit**2 * self.push[0] + 2 * self.point[0] * (self.point[1:] @ dz)
        self.d_slack = np.append(rise / self.corner, dz)
        self.d_multiplier = self.push - self._scaled(self._scaled(self.d_slack, -1), -1)
        self.d_multiplier[0] = 0.0
        return min(_exit(self.slack, self.d_slack), _exit(self.multiplier, self.d_multiplier))

    def advance(self, length: float) -> None:
        self.slack += length * self.d_slack
        self.multiplier += length * self.d_multiplier

    def _scaled(self, vector: Floats, power: int) -> Floats:
        """The scaling matrix, or with `power` -1 its inverse, times `vector`."""
        head, tail = self.point[0], power * self.point[1:]
        along = tail @ vector[1:]
        rest = vector[1:] + (vector[0] + along / (1 + head)) * tail
        return np.asarray(np.append(head * vector[0] + along, rest) * self.unit**power)


def _depth(vector: Floats) -> float:
    """√(t² − ‖z‖²): how far inside the cone a vector is."""
    length = float(np.linalg.norm(vector[1:]))
    return math.sqrt(max(vector[0] - length, 1e-16 * vector[0]) * (vector[0] + length))


def _exit(vector: Floats, step: Floats) -> float:
    """How far along `step` the cone ends."""
    depth = _depth(vector)
    unit, step = vector / depth, step / depth
    along = unit[0] * step[0] - unit[1:] @ step[1:]
    fall = float(np.linalg.norm(step[1:] - (along + step[0]) / (unit[0] + 1) * unit[1:]) - along)
    return 1 / fall if fall > 0 else math.inf
