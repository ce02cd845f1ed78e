"""A separable, piecewise-linear function, as its kinks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.linalg.sums import divide, sums


class Kinks(NamedTuple):
    """A sum of costs. Cost k is zero where t[slots[k]] is at `positions[k]`, and linear each side.

    Its slope is `left[k]` below, and `right[k]` above. It comes from row `rows[k]` of an operator,
    whose value is `factors[k]` times t[slots[k]].
    """

    slots: Ints
    positions: Floats
    left: Floats
    right: Floats
    rows: Ints
    factors: Floats

    @staticmethod
    def in_rows(
        rows: Ints, positions: Floats | float, left: Floats | float, right: Floats | float
    ) -> Kinks:
        """Costs of the values of these rows themselves."""
        ones = np.ones(len(rows))
        return Kinks(rows, positions * ones, left * ones, right * ones, rows, ones)

    @staticmethod
    def joined(several: Sequence[Kinks]) -> Kinks:
        """The sum of several sums."""
        return Kinks(*(np.concatenate(field) for field in zip(*several, strict=True)))

    def scaled(self, lam: float) -> Kinks:
        """A positive multiple."""
        return self._replace(left=lam * self.left, right=lam * self.right)

    def value(self, t: Floats) -> float:
        """The sum at `t`."""
        offsets = t[self.slots] - self.positions
        slopes = np.where(offsets > 0, self.right, np.where(offsets < 0, self.left, 0.0))
        return float((slopes * offsets).sum())

    def slopes(self, t: Floats) -> tuple[Floats, Floats]:
        """Each cost's least and greatest subgradient at `t`."""
        offsets = t[self.slots] - self.positions
        return (
            np.where(offsets > 0, self.right, self.left),
            np.where(offsets < 0, self.left, self.right),
        )

    def total_slopes(self, t: Floats) -> tuple[Floats, Floats]:
        """The sum's least and greatest subgradient in each entry of `t`."""
        least, greatest = self.slopes(t)
        return sums(self.slots, least, len(t)), sums(self.slots, greatest, len(t))

    def multipliers(self, t: Floats, subgradient: Floats, count: int) -> Floats:
        """Share a subgradient of the sum among the costs, as multipliers of their `count` rows.

        Each cost starts from its slope nearest zero, and takes of the rest by its room.
        """
        least, greatest = self.slopes(t)
        base = np.clip(0.0, least, greatest)
        rest = (subgradient - sums(self.slots, base, len(t)))[self.slots]
        room = np.minimum(np.where(rest > 0, greatest - base, base - least), np.abs(rest))
        shares = divide(room, sums(self.slots, room, len(t))[self.slots])
        return sums(self.rows, np.clip(base + shares * rest, least, greatest) / self.factors, count)
