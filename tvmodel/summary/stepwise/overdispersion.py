"""Block search when the size of the noise is itself to be estimated."""

from __future__ import annotations

import math
from collections.abc import Callable

from tvmodel.data.cells import Cells
from tvmodel.summary.inference.estimation import Estimation
from tvmodel.summary.regression import Regression
from tvmodel.summary.stepwise.search import Search

_HOPELESS = 40.0
"""The search ends once a fit is this far behind the best, in deviance plus cost."""
_FLOOR = 1e-13


def search_and_scale(cells: Cells, search_at: Callable[[float], Search], most: int) -> Regression:
    """Search at falling dispersions, and keep the fit of the best penalised likelihood.

    Starting from the top matters: at too low a dispersion, blocks soak up the very misfit that
    would show it to be too low.
    """
    search = search_at(1.0)
    intercept, count = search.gram.loss.design.intercept, len(cells.response) + cells.repeats
    most = most if cells.scaled else min(most, int(count) // 2, int(count) - intercept - 1)
    fit = best = search.gram.regress([])
    floor = 1.0 if cells.scaled else _FLOOR * (fit.squares + 2 * cells.constant)

    def dispersion_of(own: Regression) -> float:
        found = Estimation.of(cells, own.blocks, intercept).dispersion.factor
        return max(floor, found) if found > 0 else floor

    def advantage(new: Regression) -> float:
        """Over the best so far: the fall in deviance, as a squared z-score, less the added cost."""
        freedom = count - len(new.scores) - 0.5
        before, after = (_deviance(cells, own, freedom, floor) for own in (best, new))
        costs = [sum(map(search.candidates.threshold, own.blocks)) for own in (best, new)]
        return before - after - (costs[1] - costs[0])

    dispersion = dispersion_of(fit)
    if not dispersion:
        return fit
    while True:
        fit = search_at(dispersion).run(fit.blocks, most)
        margin, own = advantage(fit), dispersion_of(fit)
        best = fit if margin > 0 else best
        if dispersion <= floor or margin < -_HOPELESS or len(fit.blocks) >= most:
            break
        dispersion = max(min(own, dispersion / 2), floor)
    if best is fit and own == dispersion:
        return best
    return search_at(dispersion_of(best)).run(best.blocks, len(best.blocks))


def _deviance(cells: Cells, fit: Regression, freedom: float, floor: float) -> float:
    """Twice the negative log-likelihood, at the best dispersion that is not below `floor`."""
    squares = fit.squares + 2 * cells.constant * (not cells.scaled)
    dispersion = max(squares / freedom, floor)
    return squares / dispersion + freedom * math.log(dispersion)
