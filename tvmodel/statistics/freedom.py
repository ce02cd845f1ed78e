"""Degrees of freedom: the divergence of the fit, Σ ∂ηᵢ/∂yᵢ on the scale of η.

On a solution's face, spanned by B, the fit is a smooth function of the data. With G the loss's
Hessian in those directions and C the penalties', the divergence is the trace of (G + C)⁺ G. For ℓ₁
norms C is zero, and that is the rank of the design on the face (Tibshirani and Taylor, 2012).
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Matrix, Sparse
from tvmodel.compiler.objective import Objective
from tvmodel.compiler.structure import trend_filter
from tvmodel.linalg.cholesky import Cholesky, positive
from tvmodel.linalg.csr import CSR, dense, diagonal
from tvmodel.linalg.low_rank import Woodbury
from tvmodel.linalg.normal_matrix import NormalMatrix
from tvmodel.linalg.null_vectors import TooDense
from tvmodel.program.design import weighted_gram, with_ones
from tvmodel.program.functions.base import Curvature
from tvmodel.solvers.run import Result
from tvmodel.solving.certifier import Certifier
from tvmodel.statistics.faces import TermFace, faces

_LARGEST_EXACT = 1_500
_PROBES, _PERTURBATIONS = 200, 32
_RIDGE = 1e-10
_PROBED_ENTRIES = 32_000
_STEP, _LONG_STEP = 1e-3, 0.3
"""A perturbation, as a share of a typical residual. The second is for solves of a few digits."""


def degrees_of_freedom(certifier: Certifier, lam: float, result: Result) -> float:
    """From the solution's face; or by finite differences, where that cannot be found."""
    objective = certifier.objective
    if objective.compact.has_conjugate and not objective.design.is_matrix_free:
        exact = certifier.with_dual_point(result, lam)
        if (found := faces(objective, exact, lam)) is not None:
            if (count := _of_trend_filter(objective, found.terms)) is not None:
                return count
            with contextlib.suppress(TooDense):
                return divergence(objective, exact.x, found.basis(), found.curvatures())
    return _by_finite_differences(certifier, lam)


def divergence(
    objective: Objective, x: Floats, basis: Sparse, bends: Sequence[Curvature] = ()
) -> float:
    """The trace on a face's basis, with the curvatures of its penalties if there are any."""
    design, loss, weights = objective.design, objective.loss, objective.quadratic.precision
    if loss.is_smooth and not loss.is_quadratic:
        root, weights = loss.hessian(eta := design @ x, loss.derivatives(eta))
        design = root.on(design)
    intercept = design.intercept and not objective.compact.free_runs
    columns = with_ones(design.times(basis), intercept)
    size = columns.shape[1]
    if not size:
        return 0.0
    if design.is_wide and size > max(2 * len(weights), _LARGEST_EXACT):
        weighted = columns * np.sqrt(weights)[:, None]
        trace = _wide_trace(_hessian(sparse.csr_array((size, size)), basis, bends), weighted)
    else:
        gram = sparse.csr_array(weighted_gram(columns, weights))
        trace = _trace(_hessian(gram, basis, bends), gram)
    return trace if bends else float(round(trace))


def _of_trend_filter(objective: Objective, found: list[TermFace]) -> float | None:
    """The knots plus the null space, for a lone trend filter that has data at every level.

    Its face has a dense basis, but its rows are independent, so counting them is enough.
    """
    (term, *others), loss = objective.components, objective.loss
    if others or objective.links or not (objective.design.is_separable and loss.is_separable):
        return None
    if len(found[0].kinks) != 1 or len(term.parts) != 1:
        return None
    (part,) = term.parts
    is_flat = loss.is_smooth and loss.is_on_scale_of_y and not loss.is_quadratic
    if (
        not part.is_l1
        or is_flat
        or not objective.quadratic.diagonal.all()
        or not trend_filter(part)
    ):
        return None
    if term.graph.kind != "chain" and (
        part.matrix.shape[0] != term.graph.size or term.graph.components.any()
    ):
        return None
    return float(max(term.graph.size - found[0].kinks[0].shape[0], 1))


def _hessian(gram: Sparse, basis: Sparse, bends: Sequence[Curvature]) -> CSR:
    """G + C. A large group's rank-one term takes an extra unknown."""
    size, groups = gram.shape[0], 0
    found = [
        Curvature(sparse.csr_array((0, size)), np.empty(0), np.empty(0), np.empty(0, np.int64))
    ]
    on_face = basis @ sparse.eye_array(basis.shape[1], size, format="csr")
    for bend in bends:
        labels = np.where(bend.groups < 0, -1, bend.groups + groups)
        found.append(bend._replace(rows=bend.rows @ on_face, groups=labels))
        groups += int(bend.groups.max(initial=-1)) + 1
    rows = sparse.vstack([bend.rows for bend in found], format="csr")
    weights, rank_one, labels = (np.concatenate(own) for own in list(zip(*found, strict=True))[1:])
    if not groups:
        return NormalMatrix(gram, rows).assemble(weights)
    return NormalMatrix(gram, rows, labels).assemble(weights, rank_one)


def _trace(hessian: CSR, gram: Sparse) -> float:
    from scipy.linalg import cho_factor, cho_solve

    size, pivots = gram.shape[0], positive(diagonal(hessian))
    ridge = (
        _RIDGE * np.append(positive(gram.diagonal()), np.zeros(len(pivots) - size)) + 1e-14 * pivots
    )
    if len(hessian.values) <= size == len(pivots) and gram.nnz == np.count_nonzero(gram.diagonal()):
        return float((gram.diagonal() / (pivots + ridge)).sum())
    if len(pivots) <= _LARGEST_EXACT:
        right = np.pad(gram.toarray(), ((0, len(pivots) - size), (0, 0)))
        return float(np.trace(cho_solve(cho_factor(dense(hessian) + np.diag(ridge)), right)))
    solve, lengths, extra = (
        Cholesky(hessian, ridge).solve,
        np.sqrt(positive(gram.diagonal())),
        np.zeros(len(pivots) - size),
    )
    return _by_probes(
        lambda z: lengths * solve(np.append(gram @ (z / lengths), extra))[:size], size, _PROBES
    )


def _wide_trace(curvature: CSR, root: Matrix) -> float:
    """The same from the hat matrix, which is the smaller one."""
    extra = sparse.csr_array((root.shape[0], len(curvature.starts) - 1 - root.shape[1]))
    root = sparse.hstack([sparse.csr_array(root), extra], "csr") if extra.shape[1] else root
    squares = np.asarray((root * root).sum(axis=0))
    factor = Woodbury(curvature, _RIDGE * positive(squares + diagonal(curvature)), root)
    return _by_probes(lambda z: root @ factor.solve(z @ root), root.shape[0], _PROBES)


def _by_probes(times: Callable[[Floats], Floats], size: int, most: int) -> float:
    """A matrix's trace from its products: exactly if `most` suffice, or by Hutchinson's method."""
    if size <= most:
        return float(sum(probe @ times(probe) for probe in np.eye(size)))
    rng = np.random.default_rng(0)
    probes = (rng.choice([-1.0, 1.0], size) for _ in range(most))
    return float(np.mean([probe @ times(probe) for probe in probes]))


def _by_finite_differences(certifier: Certifier, lam: float) -> float:
    """Each probe moves the data. On many rows, a few probes are as good as many on few."""
    objective, design, solved = (
        certifier.objective,
        certifier.objective.design,
        certifier.solved(lam),
    )
    fitted, squares = design @ solved.x, objective.quadratic
    lengths = np.sqrt(squares.precision)
    typical = float(np.median(np.abs(squares.response - fitted) * lengths))
    step = (_LONG_STEP if design.is_matrix_free else _STEP) * (typical or squares.response_scale)

    def change(probe: Floats) -> Floats:
        moved = step * probe / lengths
        fit = replace(
            objective.fit,
            loss=objective.loss.shifted(-moved),
            quadratic=squares.with_response(squares.response + moved),
        )
        x = Certifier(replace(objective, fit=fit), as_it_is=True).solved(lam, solved.start).x
        return np.asarray(objective.loss.identified(design @ x - fitted) * lengths / step)

    count = int(np.clip(_PROBED_ENTRIES // len(fitted), 2, _PERTURBATIONS))
    return _by_probes(change, len(fitted), count)
