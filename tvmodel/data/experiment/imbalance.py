"""Whether the share treated varies over the covariates, beyond what the design explains.

Each term of one or two covariates gets two tests: its most extreme level, and Pearson's chi-square
if it has many levels. Both are conditional on the strata, as in Cochran, Mantel and Haenszel's.
Bonferroni's bound covers them all. A randomised unit counts once, shared among its cells.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Ints
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.experiment.groups import crossed
from tvmodel.linalg.sums import divide, sums

_MANY_LEVELS = 6
_ENOUGH_VARIANCE = 4.0
"""A level counts in the chi-square if the variance of its number treated is at least this."""


@dataclass(frozen=True, eq=False)
class Imbalance:
    """One term's test, and its nodes' rows or units: all, treated, and expected to be."""

    axes: tuple[int, ...]
    p_value: float
    strength: float
    size: Floats
    treated: Floats
    expected: Floats


def imbalances(table: Comparison, terms: Sequence[tuple[int, ...]]) -> list[Imbalance]:
    """The test of each term, with a p-value that allows for their number."""
    terms = [axes for axes in terms if len(axes) <= 2]
    pieces, counts = _Pieces(table), Counter(map(len, terms))
    return [pieces.test(axes, counts[len(axes)] * len(counts)) for axes in terms]


class _Pieces:
    """What each cell has of each stratum and unit, and how much of that is treated."""

    def __init__(self, table: Comparison) -> None:
        groups, self.layout = table.groups, table.layout
        rows = groups.totals.rows
        scale = 1.0 if groups.unit is None else 1 / sums(groups.unit, rows)[groups.unit]
        piece, places = crossed(groups.unit, groups.stratum, groups.cell)
        self.cell, self.size = groups.cell[places], sums(piece, scale * rows)
        self.treated = sums(piece, scale * rows * groups.arm)
        self.unit = None if groups.unit is None else groups.unit[places]
        self.stratum = 0 * places if groups.stratum is None else groups.stratum[places]
        planned = 0 * self.size
        if groups.propensity is not None:
            planned = sums(piece, scale * groups.propensity)
        total = sums(self.stratum, self.size)
        offset = (sums(self.stratum, self.treated - planned) / total)[self.stratum]
        self.expected = planned + offset * self.size
        self.variance = np.maximum(self.expected * (1 - self.expected / self.size), 0.0)
        if groups.propensity_variance is not None and groups.stratum is None:
            self.variance = sums(piece, scale * groups.propensity_variance)
        self.variance *= np.minimum(divide(total, np.maximum(total - 1, 0)), 2)[self.stratum]

    def test(self, axes: tuple[int, ...], tests: int) -> Imbalance:
        from scipy.special import chdtrc, xlogy

        node = self.layout.nodes(axes)[self.cell]
        count = math.prod(self.layout.sizes[axis] for axis in axes)
        size, treated, expected = (
            sums(node, own, count) for own in (self.size, self.treated, self.expected)
        )
        free, variance = self._variances(node, count)
        used = (variance > 1e-9 * free) & (expected > 0) & (expected < size)
        n, k, e, free, variance = (own[used] for own in (size, treated, expected, free, variance))
        # The binomial deviance has nearly a chi-square's tail, also where few are treated.
        rest = np.maximum(n - k, 0.0)
        deviance = 2 * (xlogy(k, k / e) + xlogy(rest, rest / (n - e)))
        largest = float((deviance * e * (1 - e / n) / variance).max(initial=0.0))
        p_value = float(chdtrc(1, largest)) * max(len(n) - (len(n) == 2), 1)
        large = free >= _ENOUGH_VARIANCE
        if self.unit is None and (freedom := (variance / free) @ large) >= _MANY_LEVELS:
            pearson, scale = ((k - e) ** 2 / free) @ large, 1 + (1 / free) @ large / (2 * freedom)
            p_value = 2 * min(p_value, float(chdtrc(freedom / scale, pearson / scale)))
        strength = float(((k - e) ** 2 / free - variance / free).sum())
        return Imbalance(axes, min(p_value * tests, 1.0), strength, size, treated, expected)

    def _variances(self, node: Ints, count: int) -> tuple[Floats, Floats]:
        """Of each node's number treated: with every draw free, and given each stratum's number."""
        stratum, variance = self.stratum, self.variance
        totals = sums(stratum, variance)
        if self.unit is None and len(totals) == 1:
            free = sums(node, variance, count)
            return free, free - divide(free**2, totals)
        shape = len(totals), count
        joint = sparse.csr_array((variance, (stratum, node)), shape=shape)
        shares = sparse.diags_array(divide(np.ones(len(totals)), totals)) @ joint
        if self.unit is None:
            free = sums(node, variance, count)
            return free, free - (joint * shares).sum(axis=0)
        loads, units = np.sqrt(variance * self.size), int(self.unit.max()) + 1
        in_node = sparse.csr_array((loads, (self.unit, node)), shape=(units, count))
        in_stratum = sparse.csr_array((loads, (self.unit, stratum)), shape=(units, len(totals)))
        free = (in_node * in_node).sum(axis=0)
        overlap = 2 * in_stratum.T @ in_node - (in_stratum.T @ in_stratum) @ shares
        return free, free - (overlap * shares).sum(axis=0)
