"""Small, awkward problems drawn at random, and an oracle that shares no code with tvmodel.

Each has sums of penalties, constraints or a user's prox, often fewer rows than unknowns, and
weights and scales that are far apart. The oracle is written from the formulas in docs/declaring.md.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import tvmodel as tv


class Hinge(tv.Penalty):
    """The sum of the negative parts, known to tvmodel only by its expression and its prox."""

    def expression(self, u: Any, graph: tv.Graph) -> Any:
        return cp.sum(cp.neg(u))

    def prox(self, v: np.ndarray, step: float, graph: tv.Graph) -> np.ndarray:
        return np.clip(0, v, v + step)


class LargestJump(tv.Penalty):
    """The largest difference across an edge."""

    norm = math.inf

    def operator(self, graph: tv.Graph) -> Any:
        return graph.incidence


class GroupedMaxima(tv.Penalty):
    """The sum, over groups of a matrix's rows, of the largest entry of `matrix @ u` in size."""

    norm = math.inf

    def __init__(self, matrix: np.ndarray, labels: np.ndarray) -> None:
        self.matrix, self.labels = matrix, labels

    def operator(self, graph: tv.Graph) -> Any:
        return self.matrix

    def row_groups(self, graph: tv.Graph) -> Any:
        return self.labels


@dataclass(frozen=True)
class Factor:
    """A covariate with the levels 0, 1, ..., and its edges as (i, j, weight)."""

    name: str
    kind: str
    size: int
    edges: list[tuple[int, int, float]]

    def declared(self) -> tv.Terms:
        """The covariate in tvmodel."""
        if self.kind == "graph":
            return tv.graph(self.name, self.edges, range(self.size))
        return getattr(tv, self.kind)(self.name, range(self.size))


@dataclass(frozen=True)
class Summand:
    """A penalty in tvmodel, and its formula. A constraint has `limits` on `formula` instead."""

    penalty: tv.Penalty
    formula: Callable[[Any], Any]
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Term:
    """`nodes` is each row's coefficient, among `size`, on the product of the `factors`."""

    declared: tv.Terms
    name: str
    size: int
    nodes: np.ndarray
    summands: list[Summand]
    factors: list[Factor]


@dataclass(frozen=True)
class Instance:
    """A model, its rows, and a λ. `scale` is the size of the response."""

    terms: list[Term]
    frame: pd.DataFrame
    model: tv.Model
    lam: float
    scale: float

    def compile(self) -> tv.Problem:
        """The problem in tvmodel."""
        return self.model.compile(tv.observations(self.frame, value="y", weight="w"))

    def objective(self, coef: dict[str, Any], weights: dict[str, float]) -> float:
        """With the best intercept, whether or not the constraints hold."""
        w = self.frame["w"].to_numpy()
        residual = self.frame["y"].to_numpy() - sum(coef[t.name][t.nodes] for t in self.terms)
        residual = residual - self.model.intercept * np.average(residual, weights=w)
        constants = {name: cp.Constant(u) for name, u in coef.items()}
        return float(w @ residual**2 / 2 + self.lam * self._penalty(constants, weights).value)

    def rounding(self, coef: dict[str, Any], weights: dict[str, float]) -> float:
        """The penalty of errors in the coefficients' last digits, unless those are huge."""
        rng, largest = np.random.default_rng(0), 1e4 * np.abs(self.frame["y"]).max()
        errors = {
            name: cp.Constant(1e-15 * min(np.abs(u).max(), largest) * rng.normal(size=len(u)))
            for name, u in coef.items()
        }
        return float(self.lam * self._penalty(errors, weights).value)

    def violation(self, coef: dict[str, Any]) -> float:
        """The most by which a constraint is broken."""
        limited = self._limited({name: cp.Constant(u) for name, u in coef.items()})
        return max((np.abs(e.value - e.value.clip(*pair)).max() for e, pair in limited), default=0)

    def minimiser(self, weights: dict[str, float]) -> dict[str, np.ndarray] | None:
        """Clarabel's answer on a scaled problem, if it gives one."""
        variables = {term.name: cp.Variable(term.size) for term in self.terms}
        coef = {name: self.scale * variable for name, variable in variables.items()}
        loss, unit = self._scaled_loss(variables, cp.Variable() * float(self.model.intercept))
        penalty = self.lam / unit * self._penalty(coef, weights)
        constraints = [
            side * (expression - limit) / self.scale >= 0
            for expression, pair in self._limited(coef)
            for side, limit in zip((1, -1), pair, strict=True)
            if math.isfinite(limit)
        ]
        problem = cp.Problem(cp.Minimize(loss + penalty), constraints)
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")
            problem.solve("CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        if any(variable.value is None for variable in variables.values()):
            return None
        return {name: expression.value for name, expression in coef.items()}

    def _scaled_loss(self, variables: dict[str, Any], intercept: Any) -> tuple[Any, float]:
        """The loss over a unit, and that unit. The arguments are in units of `scale`."""
        y, w = self.frame["y"].to_numpy() / self.scale, self.frame["w"].to_numpy()
        fitted = intercept + sum(variables[t.name][t.nodes] for t in self.terms)
        loss = cp.sum_squares(cp.multiply(np.sqrt(w / w.mean()), y - fitted)) / 2
        return loss, w.mean() * self.scale**2

    def _penalty(self, coef: dict[str, Any], weights: dict[str, float]) -> Any:
        return cp.Constant(0.0) + sum(
            weights[term.name] * summand.formula(coef[term.name])
            for term in self.terms
            for summand in term.summands
            if summand.limits is None
        )

    def _limited(self, coef: dict[str, Any]) -> Iterator[tuple[Any, tuple[float, float]]]:
        for term in self.terms:
            yield from ((s.formula(coef[term.name]), s.limits) for s in term.summands if s.limits)


def draw(seed: int, scaled: bool = True) -> Instance:
    """The instance of this seed. Unless it is `scaled`, its response is of the order of 1."""
    rng = np.random.default_rng(seed)
    spread = rng.choice([0.3, 1.5, 3.0])  # in powers of ten, for every kind of weight
    scale, precision = 10.0 ** (rng.uniform(-6, 6, 2) * (rng.random(2) < 0.5))
    scale = scale if scaled else 1.0
    factors = [_factor(rng, name, spread) for name in "abc"[: rng.integers(1, 4)]]
    rows = rng.choice([3, 10, 60])
    frame = pd.DataFrame({f.name: rng.integers(f.size, size=rows) for f in factors})
    signal = sum(rng.integers(3, size=f.size)[frame[f.name]] for f in factors)
    frame["y"] = scale * (signal + rng.normal(size=rows) + rng.choice([0, 5]))
    frame["w"] = precision * 10 ** rng.uniform(-spread, spread, rows)
    products = [[f] for f in factors] + [factors[:2]] * (len(factors) > 1 and rng.random() < 0.4)
    terms = [_term(rng, own, frame, scale, spread) for own in products]
    weights = rng.choice(["equal", "given", "balanced"], p=[0.45, 0.45, 0.1])
    given = {t.name: 10 ** rng.uniform(-spread, spread) * (rng.random() > 0.05) for t in terms}
    model = tv.Model(
        sum(term.declared for term in terms),
        weights=given if weights == "given" else str(weights),
        intercept=bool(rng.random() < 0.7),
        weight_samples=3,
    )
    unit = scale * (math.sqrt(precision) if weights == "balanced" else precision)
    power = rng.uniform(-9, 5) if rng.random() < 0.25 else rng.uniform(-2, 1)
    return Instance(terms, frame, model, unit * 10**power * (rng.random() > 0.02), scale)


def _factor(rng: np.random.Generator, name: str, spread: float) -> Factor:
    kind, size = (
        str(rng.choice(["nominal", "ordinal", "cyclic", "graph"])),
        int(rng.integers(1, 10)),
    )
    pairs = list(itertools.combinations(range(size), 2))
    if kind == "graph":
        kept = [pair for pair in pairs if rng.random() < 0.3]
        return Factor(name, kind, size, [(*p, 10 ** rng.uniform(-spread, spread)) for p in kept])
    if kind != "nominal":
        pairs = list(itertools.pairwise(range(size)))
        pairs += [(size - 1, 0)] * (kind == "cyclic" and size > 2)
    return Factor(name, kind, size, [(*pair, 1.0) for pair in pairs])


def _term(
    rng: np.random.Generator,
    factors: list[Factor],
    frame: pd.DataFrame,
    scale: float,
    spread: float,
) -> Term:
    shape = [factor.size for factor in factors]
    grid = np.arange(math.prod(shape)).reshape(shape)
    edges = [
        (a, b, weight, factor.kind, i < j)
        for axis, factor in enumerate(factors)
        for i, j, weight in factor.edges
        for a, b in zip(*(grid.take([end], axis).ravel() for end in (i, j)), strict=True)
    ]
    identity, weights = np.eye(grid.size), np.array([edge[2] for edge in edges] + [0.0])
    # A last edge from node 0 to itself keeps every matrix from being empty.
    heads, tails = (identity[[edge[end] for edge in edges] + [0]] for end in (0, 1))
    is_chain = [factor.kind for factor in factors] == ["ordinal"]
    summands = [
        _scaled(_penalty(rng, heads, tails, weights, is_chain, scale), rng, spread)
        for _ in range(rng.choice([1, 2, 3], p=[0.55, 0.3, 0.15]))
    ]
    if (own := rng.spawn(1)[0]).random() < 0.15:
        summands[0] = _scaled(_grouped(own, factors, edges), own, spread)
    if rng.random() < 0.25 and any(factor.kind != "nominal" for factor in factors):
        steps = (tails - heads)[[edge[3] != "nominal" and edge[4] for edge in edges] + [True]]
        sign = rng.choice([1, -1])
        monotone = tv.Increasing() if sign > 0 else tv.Decreasing()
        summands.append(Summand(monotone, lambda u: sign * steps @ u, (0.0, math.inf)))
    if rng.random() < 0.25:
        low, high = np.sort(rng.choice([0.0, *(scale * rng.normal(size=2))], 2, replace=False))
        limits = [(low, high), (low, math.inf), (-math.inf, high)][rng.integers(3)]
        summands.append(Summand(tv.Bounds(*limits), lambda u: u, limits))
    if rng.random() < 0.3 and summands[-1].limits:  # constraints alone
        summands = [summand for summand in summands if summand.limits]
    declared = factors[0].declared()
    declared = declared @ factors[1].declared() if len(factors) > 1 else declared
    nodes = np.ravel_multi_index([frame[factor.name] for factor in factors], shape)
    penalised = declared.penalize(sum(summand.penalty for summand in summands))
    return Term(penalised, ":".join(f.name for f in factors), grid.size, nodes, summands, factors)


def _penalty(
    rng: np.random.Generator,
    heads: np.ndarray,
    tails: np.ndarray,
    weights: np.ndarray,
    is_chain: bool,
    scale: float,
) -> Summand:
    size, alpha = heads.shape[1], float(rng.choice([0.0, 0.0, 0.5, 1.0, rng.random()]))
    incidence, order = tails - heads, int(rng.integers(3))
    weighted = weights[:, None] * incidence
    trend = np.linalg.matrix_power(incidence.T @ weighted, (order + 1) // 2)
    trend = trend if order % 2 else weighted @ trend
    if is_chain:
        trend = np.vstack([np.diff(np.eye(size), order + 1, axis=0), np.zeros(size)])
    matrix = rng.normal(size=(rng.integers(1, size + 3), size))
    matrix *= rng.random(matrix.shape) < rng.choice([0.3, 1.0])

    def mixed(on_edges: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda u: (1 - alpha) * (weights @ on_edges(u)) + alpha * cp.norm1(u)

    choices = [Summand(tv.TV(alpha), mixed(lambda u: cp.abs(incidence @ u)))] * 4 + [
        Summand(
            tv.GraphOscar(alpha), mixed(lambda u: cp.maximum(cp.abs(heads @ u), cp.abs(tails @ u)))
        ),
        Summand(tv.TrendFilter(order), lambda u: cp.norm1(trend @ u)),
        Summand(tv.GroupLasso(), lambda u: cp.norm(u, 2)),
        Summand(1 / scale * tv.Laplacian(), lambda u: weights / scale @ cp.square(incidence @ u)),
        Summand(tv.Generalized(matrix), lambda u: cp.norm1(matrix @ u)),
        Summand(LargestJump(), lambda u: cp.norm_inf(incidence @ u)),
        Summand(Hinge(), lambda u: cp.sum(cp.neg(u))),
    ]
    return choices[rng.integers(len(choices))]


def _grouped(rng: np.random.Generator, factors: list[Factor], edges: list[tuple]) -> Summand:
    """A sum of the norms of some groups of rows."""
    levels = list(itertools.product(*(range(factor.size) for factor in factors)))
    identity, width = np.eye(len(levels)), factors[-1].size

    def norms(blocks: Iterable[Any], order: float = 2) -> Callable[[Any], Any]:
        return lambda u: sum(cp.norm(np.array(block) @ u, order) for block in blocks)

    gradients, jumps = defaultdict(list), defaultdict(list)
    for a, b, weight, _, _ in edges:
        gradients[a].append(weight * (identity[b] - identity[a]))
        if a // width != b // width:
            jumps[a // width, b // width].append(gradients[a][-1])
    subsets = [np.flatnonzero(rng.random(len(levels)) < 0.4) for _ in range(rng.integers(1, 5))]
    named = [[levels[i] if len(factors) > 1 else i for i in subset] for subset in subsets]
    matrix = rng.normal(size=(rng.integers(1, len(levels) + 3), len(levels)))
    labels = rng.integers(3, size=len(matrix))
    choices = [
        Summand(tv.GroupLasso(named), norms([identity[s] for s in subsets if len(s)])),
        Summand(
            GroupedMaxima(matrix, labels), norms([matrix[labels == g] for g in {*labels}], math.inf)
        ),
    ]
    if all(factor.kind != "nominal" for factor in factors):
        choices += [Summand(tv.IsotropicTV(), norms(gradients.values()))] * 2
    if len(factors) > 1:
        choices += [Summand(tv.NetworkLasso(factors[-1].name), norms(jumps.values()))] * 3
    return choices[rng.integers(len(choices))]


def _scaled(summand: Summand, rng: np.random.Generator, spread: float) -> Summand:
    factor = 10 ** rng.uniform(-spread, spread) if rng.random() < 0.4 else 1.0
    return Summand(factor * summand.penalty, lambda u: factor * summand.formula(u))
