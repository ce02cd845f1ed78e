"""Between an objective and ADMM's splitting: stacking the penalties, and reading back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.compiler.columns import with_ones
from tvmodel.compiler.parts import Part
from tvmodel.errors import TVModelError
from tvmodel.linalg.cholesky import Analyses
from tvmodel.linalg.union_find import average_components
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.splitting import BlockPenalty, LossRows, Splitting


def build_splitting(objective: Objective) -> tuple[Splitting, Sparse]:
    """The splitting at λ = 1, and separately the Hessian of any squared penalties, or None."""
    loss, design, likelihood = objective.loss, objective.design, objective.likelihood
    if likelihood is not None and likelihood.is_opaque:
        raise TVModelError(
            f"ADMM cannot carry {likelihood.loss!r}, which has neither derivatives nor a prox; "
            "use solver='auto' or one of CVXPY's, or give it one of the two."
        )
    # The loss's rows are sparser without an intercept that a term can stand in for.
    absorbed = likelihood is not None and bool(objective.shift_invariant_terms)
    size = design.size + (design.intercept and not absorbed)
    blocks = [sparse.csr_array((0, size))]
    limits = [np.empty((0, 3))]
    block_penalties = []
    squares = []
    used = 0
    for component, weight, part in objective.parts():
        if part.kind == "opaque":
            raise TVModelError(
                f"ADMM cannot carry {part.label}, which has neither an operator nor a prox; "
                "use solver='auto' or one of CVXPY's, or give it one of the two."
            )
        own, factor, count = part.matrix, weight * part.scale, part.matrix.shape[0]
        entries = (own.data, own.indices + component.nodes.start, own.indptr)
        embedded = sparse.csr_array(entries, shape=(count, size))
        if part.kind == "squared":
            squares.append(2 * factor * (embedded.T @ embedded))
            continue
        unscaled = part.kind in ("constraint", "prox")
        blocks.append(embedded if unscaled else factor * embedded)
        limits.append(np.column_stack([np.full(count, part.kind == "l1"), *part.limits]))
        if part.kind not in ("l1", "constraint") and count:
            block_penalties.append(
                BlockPenalty(slice(used, used + count), factor if unscaled else 1.0, part)
            )
        used += count
    if likelihood is not None:
        blocks.append(with_ones(design.matrix, size > design.size))
        limits.append(np.tile([0.0, -np.inf, np.inf], (len(design.response), 1)))
    l1_weights, lower, upper = np.concatenate(limits).T.copy()
    operator, units = sparse.vstack(blocks, format="csr"), design.units
    splitting = Splitting(
        sparse.csr_array((size, size)),
        loss.linear[:size],
        operator,
        l1_weights,
        lower,
        upper,
        tuple(block_penalties),
        Analyses(),
        units=units if isinstance(units, float) else np.append(units, 1.0)[:size],
    )
    if likelihood is not None:
        rows = LossRows(slice(used, operator.shape[0]), likelihood, loss.diagonal[:size])
        splitting = replace(splitting, linear=np.zeros(size), loss_rows=rows)
    elif design.is_wide:
        splitting = replace(splitting, root=loss.curvature.root[:, :size])
    else:
        splitting = replace(splitting, gram=loss.curvature.gram[:size, :size])
    return splitting, sum(squares[1:], squares[0]) if squares else None


def snap(splitting: Splitting, x: Floats, z: Floats) -> Floats:
    """Make exact in `x` the ties, zeros and bounds that are exact in `z`."""
    starts, columns, values = splitting.rows
    first, count = starts[:-1], np.diff(starts)
    if splitting.loss_rows is not None:
        count[splitting.loss_rows.rows] = 0
    pairs = first[(count == 2) & (z == 0)]
    pairs = pairs[values[pairs] == -values[pairs + 1]]
    zeroed = np.zeros(len(x), dtype=bool)
    zeroed[columns[first[(count == 1) & (z == 0)]]] = True
    tied = np.ones(len(pairs), dtype=bool)
    x = average_components(
        x, splitting.gram_diagonal, columns[pairs], columns[pairs + 1], tied, zeroed
    )
    for row in np.flatnonzero((count == 1) & ((z == splitting.lower) | (z == splitting.upper))):
        node = columns[first[row]]
        if x[node] != (bound := z[row] / values[first[row]]):
            x[x == x[node]] = bound
    return x


def duals_by_part(objective: Objective, dual: Floats) -> dict[Part, Floats]:
    """A splitting's dual variable, cut into the multipliers of each part's own `matrix`."""
    found, used = {}, 0
    for _, weight, part in objective.parts():
        if part.kind != "squared":
            rows = dual[used : used + part.matrix.shape[0]]
            found[part] = (
                rows if part.kind in ("constraint", "prox") else weight * part.scale * rows
            )
            used += len(rows)
    return found
