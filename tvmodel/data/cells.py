"""What every kind of data comes down to: a response and a precision for each observed cell."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from tvmodel._types import Bools, Floats, Ints
from tvmodel.data.levels.layout import Layout
from tvmodel.data.noise import Noise

Pilot = Callable[[Ints], Floats]
"""A provisional fit: from rows of level codes to the effect in those cells."""


@dataclass(frozen=True, eq=False)
class Cells:
    """The input of every fit and solve. `response` is the paper's τ̂, and `precision` its M."""

    layout: Layout
    response: Floats
    precision: Floats
    noise: Noise
    notes: tuple[str, ...] = ()
    constant: float = 0.0
    """Half the weighted sum of squares of repeated observations about their cells' means."""
    repeats: float = 0.0
    """The degrees of freedom of that sum: the observations less the cells."""
    scaled: bool = True
    """Whether precisions are inverse variances. If not, they are right only up to a factor."""
    clustered: bool = False
    """Whether randomised units span cells, which makes their responses correlated."""
    relinearise: Callable[[Pilot], Cells] | None = None
    """If the response is a log ratio or a quantile, linearised: the cells about another pilot."""
    may_diverge: bool = True
    """Whether relinearising can run off to infinity, as a log ratio does with no events."""
    volume: Floats | None = None
    """Each cell's weight in a KPI, where that is not its precision."""
    mass: Floats | None = None
    """Each cell's weight in the average effect, where that is not its precision."""
    freedom: float = math.inf
    """The degrees of freedom of the variances behind the precisions."""
    may_be_overdispersed: bool = False
    """Whether the variances, though on a known scale, are only a lower bound."""
    may_be_underdispersed: bool = False
    """Whether they may also be far too large, as when totals are taken for single events."""
    may_drift: bool = True
    """Whether cells may vary by an amount that does not shrink as they grow."""
    are_sparse: bool = False
    """Whether most cells have so few events that their residuals are far from normal."""


@dataclass(frozen=True)
class Overall:
    """The effect over all rows, or over a segment's, on the scale of the response.

    Where there are arms, `means` are those of control and treatment, which have `errors` and so
    many `arm_rows`. `exposure` is the metric's denominator. If a cap cut any rows, `capped` is how
    many, and `uncapped` is the estimate without it. Where units span segments, `correlations` are
    with the estimate of each segment.
    """

    estimate: float
    se: float
    freedom: float
    rows: float = math.nan
    means: tuple[float, float] = (math.nan, math.nan)
    errors: tuple[float, float] = (math.nan, math.nan)
    arm_rows: tuple[float, float] = (math.nan, math.nan)
    exposure: float = math.nan
    capped: float = 0.0
    uncapped: float = math.nan
    correlations: tuple[float, ...] = ()

    @property
    def p_value(self) -> float:
        """Of Student's two-sided test that the effect is zero."""
        from scipy.special import stdtr

        z = abs(self.estimate) / self.se if self.se else math.inf if self.estimate else 0.0
        return float(2 * stdtr(min(self.freedom, 1e12), -z))


def weighted_mean(cells: Cells, inside: Bools | slice = slice(None)) -> Overall:
    """The mean change within cells, which a shift among the cells does not move."""
    response, precision = cells.response[inside], cells.precision[inside]
    total = float(precision.sum())
    mean = float(precision @ response) / total
    if cells.scaled:
        return Overall(mean, total**-0.5, cells.freedom)
    freedom, squares = len(response) - 1, float(precision @ (response - mean) ** 2)
    return Overall(
        mean, math.sqrt(squares / freedom / total) if freedom else math.nan, max(freedom, 1)
    )
