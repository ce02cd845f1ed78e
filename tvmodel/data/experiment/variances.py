"""The variance of one unit of exposure, in each arm of each cell. Arrays are arms × cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvmodel._types import Bools, Floats, Ints
from tvmodel.data.smoothing import multiplicative_fit
from tvmodel.errors import counted
from tvmodel.linalg.sums import divide, sums


@dataclass(frozen=True, eq=False)
class Evidence:
    """Sums of squared residuals, the exposure that each rests on, and its degrees of freedom."""

    scatter: Floats
    exposure: Floats
    freedom: Floats

    @property
    def pooled(self) -> Floats:
        """One variance for each arm. An arm with no degrees of freedom takes the other's."""
        scatter, exposure = self.scatter.sum(axis=1), self.exposure.sum(axis=1)
        both = divide(scatter.sum(), exposure.sum())
        return np.where(exposure > 0, divide(scatter, exposure), both)[:, None]


@dataclass(frozen=True)
class Estimator:
    """`estimate(evidence, codes, used)` gives the variances, and notes on the `used` cells.

    With `sandwich`, standard errors are also checked against the rows' own residuals.
    """

    estimate: Callable[[Evidence, Ints, Bools], tuple[Floats, list[str]]]
    sandwich: bool = False


def _pooled(evidence: Evidence, codes: Ints, used: Bools) -> tuple[Floats, list[str]]:
    return np.broadcast_to(evidence.pooled, evidence.scatter.shape), []


def _by_cell(evidence: Evidence, codes: Ints, used: Bools) -> tuple[Floats, list[str]]:
    pooled = evidence.pooled
    own = divide(evidence.scatter, evidence.exposure)
    variances = np.where(evidence.exposure > 0, own, pooled)
    constant = variances.sum(axis=0) == 0
    lacking = int(((constant | (evidence.exposure <= 0).any(axis=0)) & used).sum())
    note = (
        f"Used the pooled variance in {counted(lacking, 'cell')} with one row in an arm, "
        "or with no variation."
    )
    return np.where(constant, pooled, variances), [note] * (lacking > 0)


def _moderated(evidence: Evidence, codes: Ints, used: Bools) -> tuple[Floats, list[str]]:
    """The pooled variances, times an empirical-Bayes factor for each cell.

    Both arms share it. A skewed outcome ties an arm's sample variance to its mean, but the two ties
    cancel in the difference, so a cell's weight does not depend on its own noise.
    """
    expected = evidence.pooled * evidence.exposure
    information = evidence.freedom.sum(axis=0) / _kurtosis_less_one(evidence, expected, codes)
    factor = multiplicative_fit(
        codes, evidence.scatter.sum(axis=0), expected.sum(axis=0), information
    )
    return evidence.pooled * factor, []


def _kurtosis_less_one(evidence: Evidence, expected: Floats, codes: Ints) -> float:
    """This is a sample variance's relative variance, times its degrees of freedom.

    It is read from how the two arms' variances differ at each level. A normal outcome has 2.
    """
    differences = products = 0.0
    for column in codes.T:
        seen, due, freedom = (
            np.array([sums(column, arm) for arm in values])
            for values in (evidence.scatter, expected, evidence.freedom)
        )
        ratio = divide(seen, due)[:, (due > 0).all(axis=0)]
        freedom = freedom[:, (due > 0).all(axis=0)]
        differences += (ratio[0] - ratio[1]) ** 2 @ divide(
            freedom.prod(axis=0), freedom.sum(axis=0)
        )
        products += ratio[0] @ ratio[1]
    return max(differences / products, 2.0) if products > 0 else max(differences, 2.0)


MODERATED = Estimator(_moderated, sandwich=True)
ESTIMATORS = {"moderated": MODERATED, "cell": Estimator(_by_cell), "pooled": Estimator(_pooled)}
"""By the name that `variance=` gives."""
