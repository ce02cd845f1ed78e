"""Sufficient statistics of a ratio of sums, in groups that can be merged without loss of digits."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.linalg.sums import divide, sums


@dataclass(frozen=True, eq=False)
class Totals:
    """For each group of independent pieces (y, d), with ratio r = Σy / Σd:

    `total` is Σy, `exposure` Σd, `scatter` Σ(y − r d)², `cross` Σ(y − r d) d and `square` Σd².
    A piece is a row, or the rows of one unit. A plain mean has d = 1 for each row.
    """

    pieces: Floats
    rows: Floats
    total: Floats
    exposure: Floats
    scatter: Floats
    cross: Floats
    square: Floats

    @staticmethod
    def of_means(count: Floats, mean: Floats, scatter: Floats) -> Totals:
        """Groups of rows with no denominator."""
        return Totals(count, count, count * mean, count, scatter, np.zeros(len(count)), count)

    @staticmethod
    def of_pieces(rows: Floats, total: Floats, exposure: Floats) -> Totals:
        """Groups of one piece each."""
        scatter = np.where(exposure > 0, 0.0, total**2)
        return Totals(np.ones(len(rows)), rows, total, exposure, scatter, 0 * rows, exposure**2)

    @staticmethod
    def of_moments(count: Floats, mean: Floats, scatter: Floats) -> Totals:
        """From the means of (y, d) and their 2 × 2 centred sums of products."""
        (y, d), yy, yd, dd = mean.T, scatter[:, 0, 0], scatter[:, 0, 1], scatter[:, 1, 1]
        ratio = divide(y, d)
        left = yy - 2 * ratio * yd + ratio**2 * dd + np.where(d > 0, 0.0, count * y**2)
        left[left <= 1e-12 * (yy + ratio**2 * dd)] = 0.0
        return Totals(count, count, count * y, count * d, left, yd - ratio * dd, dd + count * d**2)

    @cached_property
    def ratio(self) -> Floats:
        """Σy / Σd, or zero where there is no exposure."""
        return divide(self.total, self.exposure)

    @property
    def freedom(self) -> Floats:
        """The exposure that `scatter` rests on: for a plain mean, the count less one."""
        return np.where(self.pieces > 1, self.exposure - divide(self.square, self.exposure), 0.0)

    def about(self, ratio: Floats) -> Floats:
        """Σ(y − ratio · d)²."""
        away = self.ratio - ratio
        return np.maximum(self.scatter + away * (2 * self.cross + away * self.square), 0.0)

    def merged(self, group: Ints, count: int) -> Totals:
        """The totals of `count` larger groups."""

        def add(values: Floats) -> Floats:
            return sums(group, values, count)

        total, exposure = add(self.total), add(self.exposure)
        ratio = divide(total, exposure)[group]
        scatter, square = add(self.about(ratio)), add(self.square)
        scatter[scatter <= 1e-28 * square * divide(total, exposure) ** 2] = 0.0
        cross = add(self.cross + (self.ratio - ratio) * self.square)
        return Totals(add(self.pieces), add(self.rows), total, exposure, scatter, cross, square)

    def weighted(self, weight: Floats, less: Floats | float = 0.0) -> Totals:
        """The totals of weight · (y − less · d) and weight · d."""
        total, squared = weight * (self.total - less * self.exposure), weight**2
        moments = (squared * moment for moment in (self.scatter, self.cross, self.square))
        return Totals(self.pieces, self.rows, total, weight * self.exposure, *moments)

    def less(self, amount: Floats) -> Totals:
        """The totals of y − amount, and d."""
        total = self.total - amount * self.pieces
        ratio = divide(total, self.exposure)
        residuals = self.total - ratio * self.exposure
        scatter = np.maximum(self.about(ratio) + amount * (amount * self.pieces - 2 * residuals), 0)
        cross = self.cross + (self.ratio - ratio) * self.square - amount * self.exposure
        return Totals(self.pieces, self.rows, total, self.exposure, scatter, cross, self.square)

    def shaped(self, *shape: int) -> Totals:
        """The same groups, laid out in another shape."""
        return Totals(*(getattr(self, field.name).reshape(shape) for field in fields(self)))

    def taken(self, places: Ints) -> Totals:
        """Some groups, along the last axis."""
        return Totals(*(np.take(getattr(self, f.name), places, axis=-1) for f in fields(self)))
