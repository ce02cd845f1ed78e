"""The hidden entries of x that are best for a user's coefficients.

Those are the latent variables, and any intercepts that are columns of the design. Whatever is
found here is then judged like any other point, so an error can widen a gap but not close one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from tvmodel._types import Bools, Floats
from tvmodel.compiler.components import INTERCEPT, LATENT
from tvmodel.compiler.objective import Objective
from tvmodel.program.columns import Columns
from tvmodel.program.fit import DataFit
from tvmodel.program.functions.limits import Limits
from tvmodel.program.loss import squared_error
from tvmodel.solvers.options import Options
from tvmodel.solving.certifier import Certifier
from tvmodel.statistics.restriction import restricted_minimiser

_MOST_ITERATIONS = 5_000


def completed(objective: Objective, u: Floats) -> Floats:
    """`u`, whose hidden entries are zero, with the best values for those."""
    if not np.isfinite(u).all():
        return u
    if (is_intercept := _entries_of(objective, INTERCEPT)).any():
        rest = DataFit.of(objective.design, objective.loss.shifted(objective.design.fitted(u)))
        basis = sparse.eye_array(len(u), format="csr")[:, is_intercept]
        u = u + restricted_minimiser(replace(objective, fit=rest), basis, 0 * u).x
    is_latent = _entries_of(objective, LATENT)
    if not is_latent.any() or not objective.links:
        return u
    return np.where(is_latent, _latent(objective, u, is_latent), u)


def _entries_of(objective: Objective, name: str) -> Bools:
    chosen = np.zeros(objective.design.width, dtype=bool)
    for term in objective.components:
        chosen[term.nodes] = term.is_hidden and term.name == name
    return chosen


def _latent(objective: Objective, u: Floats, is_latent: Bools) -> Floats:
    """The least penalty with the rest held at `u`. A loss that is zero there sets the scale."""
    rows, held = sparse.eye_array(len(u), format="csr")[~is_latent], u[~is_latent]
    loss = squared_error(held, np.full(len(held), 1 / (np.abs(held).max() or 1.0)))
    design = replace(Columns.of([rows], intercept=False), bounds=objective.design.bounds)
    pinned = objective.links[0].changed(Limits(held, held, 0 * held), rows)
    terms = zip(objective.components, objective.weights, strict=True)
    linking = tuple(weight * bool(term.latent) for term, weight in terms)
    posed = replace(objective, fit=DataFit.of(design, loss), weights=linking, given=(pinned,))
    if not posed.has_feasible_point:
        return u
    driver = Certifier(posed, as_it_is=True).driver(Options(max_iterations=_MOST_ITERATIONS))
    return driver.solve(1.0).x
