"""Balanced weights: each term's expected dual norm under pure noise, by Monte Carlo."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from tvmodel._runtime.threads import in_threads
from tvmodel._types import Floats, Ints, Matrix, Sparse
from tvmodel.compiler.components import Component, hidden_term
from tvmodel.compiler.null_space import null_basis
from tvmodel.compiler.objective import Objective
from tvmodel.compiler.parts import Part
from tvmodel.dsl.graphs import Graph
from tvmodel.linalg.cholesky import positive
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.linalg.null_vectors import null_vectors
from tvmodel.program.design import weighted_gram, with_ones
from tvmodel.program.quadratic import Quadratic
from tvmodel.statistics.dual_norms.choice import ByRow, dual_norm

_ERROR, _CHEAP_ERROR = 0.02, 0.005
"""The relative standard errors to aim for: the second for a graph TV on one small covariate."""
_FIRST_DRAWS, _FEW_DRAWS = 24, 8
"""The least numbers of draws: the second for a `_LARGE` term with a control or no graph TV."""
_LARGE = 1_000
_ROUGH_ERROR, _ROUGH_DRAWS, _ROUGH_SIZE = 0.1, 8, 400
"""The error and the least number of draws for a model's only term, if it has so many levels.

Its weight is balanced against no other, and only puts λ on a scale. γ's standard deviation under
noise is itself 10% to 60% of its mean, so more digits would say no more about where noise enters.
"""
_MOST_DRAWS, _MOST_COSTLY = 20_000, 100
"""The second is for a `_LARGE` term's control that takes linear solves. It leaves 6% at worst."""
_LARGEST_ROOT = 500
_BATCH_ENTRIES = 4_000_000


def balanced_weights(objective: Objective, samples: int | None = None) -> list[float]:
    """E[γ] for each term; 1 for a term that has no norm, or that noise cannot move; 0 if hidden.

    It takes `samples` draws, or else enough for a relative error of 2% or less. For large terms,
    see `_ROUGH_ERROR` and `_MOST_COSTLY`.
    """
    components, loss = [c for c in objective.components if not c.is_hidden], _information(objective)
    threaded = all(c.norms_as_total_variation is not None for c in components)
    work = 10_000 * loss.size * threaded
    rough = len(components) == 1 and components[0].graph.size >= _ROUGH_SIZE
    found = in_threads(lambda c: _expected_norm(loss, c, samples, rough) or 1.0, components, work)
    return found + [0.0] * (len(objective.components) - len(found))


def _information(objective: Objective) -> Quadratic:
    """Least squares whose precisions are the Fisher information at the fit of no terms.

    Where the loss leaves the size of the noise open, they are the rows' weights.
    """
    loss, design = objective.loss, objective.design
    if loss.is_quadratic:
        return objective.quadratic
    eta = np.full(design.height, objective.fit.null_intercept)
    precision = loss.information(eta) if loss.fixes_noise else loss.weights
    return Quadratic(design, objective.quadratic.response, precision)


def _expected_norm(
    loss: Quadratic, component: Component, samples: int | None, rough: bool
) -> float:
    """The mean dual norm of a term's score (its negative gradient) under pure noise."""
    graph, (norms, to_term) = component.graph, _as_norms(component)
    norms_null = null_basis(norms)
    if norms_null.shape[1] == norms.graph.size:
        return 0.0
    null = norms_null if to_term is None else to_term @ norms_null
    node_weights, penalty = loss.diagonal[component.nodes], norms.norms_as_total_variation
    penalty, is_numeric = (
        penalty if to_term is None else None,
        component.nodes not in loss.design.partitions,
    )
    if penalty is not None and penalty.is_uniform and not is_numeric:
        node_weights = node_weights[
            canonical_order(graph, node_weights, lambda: loss.linear[component.nodes])
        ]
    if is_numeric:
        noise = _numeric_noise(loss, component, null)
    else:
        noise = _Noise(node_weights, with_ones(null, loss.design.intercept), null.shape[1] > 0)
    norm, noise.then = dual_norm(norms, norms_null), to_term
    error = _ROUGH_ERROR if rough and not samples else _ERROR

    def value(draws: Floats) -> Floats:
        return norm.estimate(draws, error) if norm.estimate else norm.exact(draws)

    costly = penalty is None or norm.control is not None
    first = _FEW_DRAWS if costly and graph.size >= _LARGE else _FIRST_DRAWS
    cheap = penalty is not None and len(graph.factors) == 1 and graph.size <= 100
    cheap &= not is_numeric
    try:
        if samples:
            return float(noise.sample(samples, value).mean())
        if rough:
            return _rough_estimate(noise, value, norm.control, 1 if norm.estimate else _ROUGH_DRAWS)
        if norm.control is not None:
            most = _MOST_COSTLY if penalty is None and graph.size >= _LARGE else _MOST_DRAWS
            return _ratio_estimate(noise, value, norm.control, first, penalty is not None, most)
        return _mean(noise, value, noise.sample(first, value)[0], _CHEAP_ERROR if cheap else _ERROR)
    except _Explained:
        return 0.0


def _as_norms(term: Component) -> tuple[Component, Sparse | None]:
    """The norms that set a term's weight; and if they are of other unknowns, the map from those.

    With latent variables, the unknowns are coordinates on the space that their equalities leave.
    """
    if not term.latent:
        has_hinges = any(p.as_norm() for p in term.other_parts if not p.function.is_norm)
        return term.mapped(Part.as_norm) if has_hinges else term, None
    size, width = term.graph.size, term.graph.size + term.latent
    formulas = (
        own for own in term.moved(-term.nodes.start, size).placed(1.0) if own.reading.latent
    )
    links = [part for own in formulas for part in own.lifted(width)]
    fixed = [p.matrix[np.equal(*p.limits)] for p in links if p.function.is_constraint]
    basis = null_vectors(sparse.vstack([sparse.csr_array((0, width)), *fixed], format="csr"))
    parts = [
        norm.changed(norm.function, norm.matrix @ basis[: norm.matrix.shape[1]])
        for norm in map(Part.as_norm, (*term.parts, *links))
        if norm is not None
    ]
    return hidden_term(term.name, slice(0, basis.shape[1]), parts), basis[:size]


class _Explained(Exception):
    """The unpenalised directions fit any noise exactly."""


class _Noise:
    """A term's scores under pure noise, one after another.

    The noise has independent normal entries with these `variances`, less its fit by the `free`
    columns, which are only the intercept's unless it `has_null_space`. For a term of indicators
    that is the score itself. Otherwise the score is its product with the term's `columns`. Last,
    it is multiplied by `then`, if that is set.
    """

    def __init__(
        self, variances: Floats, free: Matrix, has_null_space: bool, columns: Matrix | None = None
    ) -> None:
        self._variances, self._free, self._columns = variances, free, columns
        self._rng = np.random.default_rng(0)
        self.then: Sparse | None = None
        self._fit = LeastSquares.of(free, variances) if has_null_space else None

    def sample(self, count: int, *functions: ByRow) -> Floats:
        """A row for each function, with its values at the next `count` scores."""
        longest = max(len(self._variances), 0 if self._columns is None else self._columns.shape[1])
        batch = max(_BATCH_ENTRIES // longest, 1)
        batches = (self._scores(min(batch, count - done)) for done in range(0, count, batch))
        return np.hstack([[function(scores) for function in functions] for scores in batches])

    def _scores(self, count: int) -> Floats:
        weights, columns = self._variances, self._columns
        scores = self._rng.standard_normal((count, len(weights)))
        scores *= np.sqrt(weights)
        size = np.abs(scores if columns is None else scores[:1] @ columns).max()
        if self._fit is not None:
            scores -= weights * (self._fit.solve(scores @ self._free) @ self._free.T)
        elif self._free.shape[1]:
            scores -= np.outer(scores.sum(axis=1), weights / weights.sum())
        scores = scores if columns is None else np.ascontiguousarray(scores @ columns)
        if max(scores.max(), -scores.min()) <= 1e-9 * size:
            raise _Explained
        return scores if self.then is None else np.ascontiguousarray(scores @ self.then)


def _numeric_noise(loss: Quadratic, term: Component, null: Sparse) -> _Noise:
    """Noise in each row; or, if the rows far outnumber the columns, on a root of their Gram."""
    design, variances = loss.design, loss.precision
    rows, size = design.run(term.nodes), term.graph.size
    ones, width = np.ones((len(variances), int(design.intercept))), size + design.intercept
    if not design.is_matrix_free and width <= _LARGEST_ROOT and len(variances) > 4 * width:
        gram = weighted_gram(with_ones(rows, design.intercept), variances)
        gram = gram.toarray() if sparse.issparse(gram) else gram
        lengths = np.sqrt(positive(gram.diagonal()))
        values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T * lengths
        rows, ones, variances = root[:, :size], root[:, size:], np.ones(width)
    free = rows @ (null.toarray() if null.shape[1] <= 1 or design.is_matrix_free else null)
    free = sparse.hstack([free, ones], "csr") if sparse.issparse(free) else np.hstack([free, ones])
    return _Noise(variances, free, free.shape[1] > 0, rows)


def _mean(
    noise: _Noise, value: ByRow, found: Floats, error: float, most: int = _MOST_DRAWS
) -> float:
    """The mean of the values `found` and of enough more for this relative standard `error`."""
    while True:
        count = min(_needed(found / found.mean(), error), 8 * len(found), most)
        if count <= len(found):
            return float(found.mean())
        found = np.append(found, noise.sample(count - len(found), value))


def _rough_estimate(noise: _Noise, value: ByRow, control: ByRow | None, paired: int) -> float:
    """The mean of `value` over a few draws; or that of `control`, scaled to it on the `paired`."""
    if control is None:
        return _mean(noise, value, noise.sample(_ROUGH_DRAWS, value)[0], _ROUGH_ERROR)
    own, found = noise.sample(paired, value, control)
    ratio = float(own.sum() / found.sum())
    if paired < _ROUGH_DRAWS:
        found = np.append(found, noise.sample(_ROUGH_DRAWS - paired, control))
    return ratio * _mean(noise, control, found, _ROUGH_ERROR)


def _ratio_estimate(
    noise: _Noise, value: ByRow, control: ByRow, count: int, additive: bool, most: int = _MOST_DRAWS
) -> float:
    """The mean of `control` over many draws, times the ratio of `value` to it over a few.

    This is two-phase sampling. The ratio may take up to two thirds of the allowed variance. If the
    plain mean of `value` is accurate sooner, that is returned. An `additive` control misses about
    the same amount in every draw, as a coarse graph does, and is first shifted by that.
    """
    pairs, fewest = np.empty((2, 0)), _FIRST_DRAWS if additive else 0
    while count > pairs.shape[1]:
        pairs = np.hstack([pairs, noise.sample(count - pairs.shape[1], value, control)])
        shift = float(pairs[0].mean() - pairs[1].mean()) if additive else 0.0
        shifted = np.array([pairs[0], pairs[1] + shift])
        relative = shifted / shifted.mean(axis=1, keepdims=True)
        plain = max(_needed(relative[0], _ERROR), fewest)
        if plain <= count:
            return float(pairs[0].mean())
        paired = _needed(relative[0] - relative[1], _ERROR * math.sqrt(2 / 3))
        count = min(plain, paired, 2 * count, most)
    ratio = float(pairs[0].mean() / shifted[1].mean())
    left = _ERROR**2 - (relative[0] - relative[1]).var(ddof=1) / pairs.shape[1]
    error = math.sqrt(max(left, _ERROR**2 / 3))
    found = shifted[1]
    if count < fewest:
        found = np.append(found, noise.sample(fewest - count, control) + shift)
    return ratio * _mean(noise, lambda b: control(b) + shift, found, error, most)


def _needed(relative: Floats, error: float) -> int:
    """How many draws like these have a mean with this standard error."""
    return math.ceil(float(relative.std(ddof=1) / error) ** 2)


def canonical_order(graph: Graph, node_weights: Floats, linear: Callable[[], Floats]) -> Ints:
    """The nodes, with each nominal factor's levels ranked by weight, and then by `linear`.

    That permutation is a symmetry of the graph, and makes the draws independent of level names.
    """

    def key(values: Floats, axis: int) -> Floats:
        totals = values.reshape(graph.shape).sum(axis=tuple({*range(len(graph.shape))} - {axis}))
        return np.asarray(np.round(totals / (np.abs(totals).max() or 1), 9))

    orders: list[Ints] = []
    for axis, factor in enumerate(graph.factors):
        keys = [key(node_weights, axis) if factor.kind == "complete" else np.arange(factor.size)]
        if len(set(keys[0].tolist())) < factor.size:
            keys.insert(0, key(linear(), axis))
        orders.append(np.lexsort(keys))
    return np.arange(graph.size).reshape(graph.shape)[np.ix_(*orders)].ravel()
