"""Separation: a direction that no penalty holds, along which a likelihood improves for ever.

Such a direction lowers η only where a cell has no events, raises it only where it has no failures,
and leaves every other cell as it is. Whether there is one is a linear program. Only the
rows that are found to matter are put in it.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable
from tvmodel._types import Bools, Floats, Sparse
from tvmodel.compiler.components import Component
from tvmodel.compiler.null_space import null_space
from tvmodel.compiler.objective import Objective
from tvmodel.compiler.parts import vanishing
from tvmodel.errors import TVModelError, listing
from tvmodel.linalg.cholesky import positive
from tvmodel.linalg.null_vectors import clean_product, null_vectors
from tvmodel.program.design import with_ones

_MOVES = 1e-6
"""A cell moves if its η changes by more than this share of the most that any does."""
_EDGE = 14.0
"""At an η of this size, a probability or a mean count is within a millionth of its limit."""


class SeparationGuard(Shareable):
    """Checks a problem once with its penalties, and once without, as each is needed."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._passed = objective, set[bool]()

    def check(self, lam: float) -> None:
        """Refuse a problem that has no minimiser at `lam`."""
        objective, penalised = self._objective, lam > 0
        if objective.loss.is_on_scale_of_y or penalised in self._passed:
            return
        if objective.loss.can_separate:
            remedy = (
                "no penalty holds that back. Add tv.Lasso() to the penalty of the terms named."
                if penalised
                else "at λ = 0 no penalty holds that back. Use a positive λ."
            )
            basis = sparse.eye_array(objective.design.width, format="csr")
            if penalised:  # a penalty with no operator is taken to hold every direction
                if any(part.function.zero_set for _, _, part in objective.parts(False)):
                    objective = objective.mapped(vanishing)
                basis = null_space(objective, lambda part: not part.function.is_constraint)
            check_separation(objective, basis, remedy)
        self._passed.add(penalised)

    def doubt(self, x: Floats) -> str | None:
        """Where a penalty has no operator, a fit at the edge is the only sign of separation."""
        objective, likelihood = self._objective, self._objective.loss
        if likelihood.is_on_scale_of_y:
            return None
        unknown = [p for _, _, p in objective.parts(False) if not p.function.has_conjugate]
        if not unknown:
            return None
        beyond = likelihood.open_sides * (likelihood.offset + objective.design @ x) > _EDGE
        return (
            f"Some fitted values are at the edge of the range of {likelihood!r}. That is "
            f"separation unless {unknown[0].label} holds them back; if so, add tv.Lasso()."
            if beyond.any()
            else None
        )


def check_separation(objective: Objective, basis: Sparse, remedy: str) -> None:
    """Refuse a likelihood that has no minimum along the `basis`."""
    if basis.shape[1] <= len(objective.compact.free_runs):
        return  # no more than the intercept
    if (found := _separation(objective, basis)) is None:
        return
    # The direction moves every term that can add to its gain. Only those that it needs are named.
    for term in sorted(objective.components, key=lambda term: -term.graph.size):
        if _moves(objective, term, found[1]):
            fewer = null_vectors(sparse.eye_array(basis.shape[0], format="csr")[term.nodes], basis)
            if without := _separation(objective, fewer):
                basis, found = fewer, without
    raise TVModelError(
        f"Under {objective.loss!r} there is no finite fit: {_cause(objective, *found)}, "
        f"and {remedy}"
    )


def _separation(objective: Objective, basis: Sparse) -> tuple[Bools, Floats] | None:
    """The cells that a separating direction along the `basis` moves, and that; or None."""
    design = objective.design
    if not basis.shape[1]:
        return None
    rows, is_open = objective.loss.recession()
    signed = rows @ sparse.csr_array(with_ones(design.times(basis), design.intercept))
    if not signed.nnz:
        return None
    scale = 1 / positive(abs(signed).max(axis=0).toarray().ravel())
    signed, cone = (
        sparse.csr_array(signed * scale),
        clean_product(_recession_cone(objective), basis),
    )
    cone.resize(cone.shape[0], len(scale))
    if (
        direction := _separating_direction(signed, is_open, sparse.csr_array(cone * scale))
    ) is None:
        return None
    change = np.abs(signed @ direction)
    return change > _MOVES * change.max(), basis @ (scale * direction)[: basis.shape[1]]


def _recession_cone(objective: Objective) -> Sparse:
    """Rows that must not fall along a direction, if the constraints are to hold for ever."""
    rows = [sparse.csr_array((0, objective.design.width))]
    for part in objective.constraints():
        rows += [
            part.matrix[np.isfinite(part.limits[0])],
            -part.matrix[np.isfinite(part.limits[1])],
        ]
    return sparse.vstack(rows, format="csr")


def _separating_direction(signed: Sparse, is_open: Bools, cone: Sparse) -> Floats | None:
    """A d with `signed @ d` zero but in open rows, where it is not negative, nor always zero."""
    from scipy.optimize import LinearConstraint, milp

    count, size = signed.shape
    gain, batch = np.asarray(is_open @ signed), 3 * size + 200
    working = np.arange(count) % -(-count // batch) == 0
    while True:
        limits = LinearConstraint(signed[working], 0.0, np.where(is_open[working], np.inf, 0.0))
        constraints = [limits, *([LinearConstraint(cone, 0.0)] if cone.shape[0] else [])]
        found = _interruptibly(partial(milp, -gain, constraints=constraints, bounds=(-1.0, 1.0)))
        if found.x is None or (change := signed @ found.x)[is_open].sum() <= _MOVES:
            return None
        broken = np.where(is_open, -change, np.abs(change)) * ~working
        if broken.max() <= 1e-9 * change.max():
            return np.asarray(found.x)
        worst = np.argsort(-broken)[:batch]
        working[worst[broken[worst] > 0]] = True


def _interruptibly(call: Callable[[], Any]) -> Any:
    """HiGHS ignores Ctrl-C. So it runs in a thread of its own, which is then left to finish."""
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result()


def _cause(objective: Objective, moved: Bools, u: Floats) -> str:
    """The levels that are made up of the `moved` cells; or else the terms that move them."""
    design, likelihood = objective.design, objective.loss
    active = [term for term in objective.components if _moves(objective, term, u)]
    active = [term for term in active if not term.is_hidden] or active
    for term in active if len(active) == 1 and likelihood.is_separable else ():
        if term.nodes not in design.partitions:
            continue
        block = design.run(term.nodes)
        for side in (-1, 1):
            own = moved & (likelihood.open_sides == side)
            nodes = np.flatnonzero((own @ block > 0) & (~own @ block == 0))
            if len(nodes):
                levels = listing(term.graph.levels[node] for node in nodes)
                value = likelihood.y[own][0]
                return f"in term {term.name!r}, every value at {levels} is {value:g}"
    names = listing(dict.fromkeys(term.name for term in active))
    return f"{names} can predict some of the values perfectly, which is separation"


def _moves(objective: Objective, term: Component, u: Floats) -> bool:
    own = np.zeros(len(u))
    own[term.nodes] = u[term.nodes]
    return bool(np.ptp(objective.design.fitted(own)) > _MOVES)
