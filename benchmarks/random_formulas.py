"""Random models with formulas, beside the same models written by hand in CVXPY.

python -m benchmarks.random_formulas [--first 0] [--count 300]

A model has penalties that are random expression trees, and may have latent variables, a named term,
a joint penalty, an operator and any loss. The hand-written model shares only those trees with it.
"""

from __future__ import annotations

import argparse
import functools
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse.linalg import aslinearoperator

import tvmodel as tv

SIZES = {"a": 6, "b": 4}
LOSSES = [
    *[tv.Squared()] * 5,
    *[tv.Multinomial(), tv.Cox()] * 2,
    tv.NegativeBinomial(2.5),
    tv.Tweedie(1.4),
    tv.Logistic(),
    tv.Huber(0.5),
    tv.Quantile(0.3),
]


def affine(rng: np.random.Generator, u: Any, depth: int = 2) -> Any:
    """A vector of two or more entries, by a random chain of affine atoms."""
    if not depth:
        return u
    v = affine(rng, u, depth - 1)
    n, half = v.size, v.size // 2
    pairs = functools.partial(cp.reshape, v[: 2 * half], (half, 2))
    choices = [
        lambda: v,
        lambda: cp.diff(v) if n > 2 else -v,
        lambda: rng.normal(size=(3, n)) @ v,
        lambda: v @ rng.normal(size=(n, 2)),
        lambda: sparse.csr_array(np.eye(n) - np.eye(n, k=1)) @ v,
        lambda: cp.multiply(rng.uniform(0.5, 2, n), v) / 2,
        lambda: v[rng.integers(n, size=4)] - v[0] / 3,
        lambda: v - cp.sum(v) / n,
        lambda: cp.hstack([v[::-1], 2 * v[1:]]),
        lambda: cp.cumsum(v),
        lambda: cp.vec(pairs(order="F").T @ rng.normal(size=(half, 2)), order="C"),
        lambda: cp.sum(pairs(order="C"), axis=0),
        lambda: cp.vec(cp.convolve(np.array([1.0, -2.0, 0.5]), v), order="F"),
        lambda: v - 0.2 * rng.normal(size=n) if rng.random() < 0.4 else v,
    ]
    return choices[rng.integers(len(choices))]()


def convex(rng: np.random.Generator, u: Any) -> Any:
    """A random positive multiple of one of the atoms that are recognised."""
    v, other = affine(rng, u), rng.uniform(0.5, 2)
    matrix, axis = cp.vstack([v, other * v[::-1]]), int(rng.integers(2))
    weights = rng.uniform(0.2, 2, v.size)
    choices = [
        lambda: cp.norm1(v),
        lambda: weights @ cp.abs(v),
        lambda: cp.sum(cp.norm1(matrix, axis=axis)),
        lambda: cp.norm2(v),
        lambda: cp.norm(matrix, "fro"),
        lambda: cp.sum(cp.norm(matrix, 2, axis=axis)),
        lambda: weights @ cp.norm(matrix, "inf", axis=0),
        lambda: cp.mixed_norm(matrix, 2, 1),
        lambda: cp.norm_inf(v),
        lambda: cp.tv(v),
        lambda: cp.tv(matrix),
        lambda: cp.sum_squares(v),
        lambda: cp.sum(cp.multiply(weights, cp.square(v))),
        lambda: cp.sum(cp.huber(v, other / 4)),
        lambda: cp.sum(cp.pos(v)),
        lambda: weights @ cp.neg(v),
        lambda: cp.normNuc(matrix),
    ]
    return rng.uniform(0.2, 2) * choices[rng.integers(len(choices))]()


def formula(seed: int, u: Any, graph: Any = None) -> list[Any]:
    """A sum of atoms; perhaps with a latent variable, and with constraints that zero meets."""
    rng = np.random.default_rng(seed)
    found, kind = [convex(rng, u) for _ in range(rng.integers(1, 3))], rng.integers(10)
    if kind == 0:
        latent = cp.Variable(u.size, nonneg=bool(rng.integers(2)))
        found = [convex(rng, u - latent) + convex(rng, latent)]
    elif kind == 1:
        first, second = cp.Variable(u.size), cp.Variable((u.size, 1))
        found = [convex(rng, first), cp.norm2(second[:, 0]), u == first + second[:, 0]]
    elif kind == 2:
        found.append([cp.diff(u) >= 0, u <= 0.3, cp.sum(u) == 0, u[0] == u[1]][rng.integers(4)])
    return found


def _joint(seed: int, u: dict[str, Any], graphs: Any = None) -> list[Any]:
    return formula(seed, cp.hstack(list(u.values())))


@dataclass(frozen=True)
class Case:
    """A problem and a λ, with the minimum of the hand-written model as a function of λ."""

    problem: tv.Problem
    lam: float
    minimum: Callable[[float], float]


def random_case(seed: int) -> Case:
    """The same for the same seed."""
    rng = np.random.default_rng(seed)
    loss, rows = LOSSES[rng.integers(len(LOSSES))], 60
    a, b = tv.ordinal("a", range(SIZES["a"])), tv.nominal("b", range(SIZES["b"]))
    every = {"a": a, "b": b, "a:b": a @ b, "again": tv.cyclic("a", range(6)).named("again")}
    names = ["a", *(name for name in list(every)[1:] if rng.random() < 0.35)]
    formulas = {name: functools.partial(formula, rng.integers(2**31)) for name in names}
    joint = functools.partial(_joint, rng.integers(2**31)) if rng.random() < 0.3 else None
    terms = sum(every[name].penalize(tv.Custom(formulas[name])) for name in names)
    frame = pd.DataFrame({name: rng.integers(size, size=rows) for name, size in SIZES.items()})
    operator = np.eye(rows)
    if rng.random() < 0.25 and not isinstance(loss, tv.Multinomial | tv.Cox):
        used = [name for name in SIZES if any(name in own.split(":") for own in names)]
        frame = pd.MultiIndex.from_product([range(SIZES[n]) for n in used], names=used).to_frame()
        operator = rng.dirichlet(np.full(len(frame), 0.2), rows)
    eta = operator @ (0.8 * (frame["a"] > 2) + 0.5 * (frame.get("b", 0) == 1)).to_numpy()
    y, w, event = _values(rng, loss, eta), rng.uniform(0.5, 2, rows), rng.random(rows) < 0.7
    if operator.shape[0] != operator.shape[1]:
        form = [np.asarray, sparse.csr_array, aslinearoperator][rng.integers(3)]
        data = tv.measurements(y, form(operator), weight=w)
    else:
        extra = {"event": "event"} if isinstance(loss, tv.Cox) else {}
        data = tv.observations(frame.assign(y=y, w=w, event=event), value="y", weight="w", **extra)
    weights = "balanced" if rng.random() < 0.3 else "equal"
    model = tv.Model(terms, loss=loss, joint=joint, weights=weights, intercept=rng.random() < 0.7)
    problem = model.compile(data)
    codes = {"a": frame["a"], "again": frame["a"], "b": frame.get("b")}
    codes["a:b"] = frame["a"] * SIZES["b"] + frame.get("b", 0)

    def minimum(lam: float) -> float:
        etas, written = [], []
        for _ in range(3 if isinstance(loss, tv.Multinomial) else 1):
            u = {name: cp.Variable(problem.graphs[name].size) for name in names}
            signal = sum(u[name][codes[name].to_numpy()] for name in names)
            etas.append(operator @ (signal + cp.Variable() * model.intercept))
            written += [(problem.weights[n], item) for n in names for item in formulas[n](u[n])]
            written += [(1.0, item) for item in joint(u)] if joint else []
        constraints = [item for _, item in written if isinstance(item, cp.Constraint)]
        penalty = sum(w * item for w, item in written if isinstance(item, cp.Expression))
        total = _loss(loss, y, w, event, etas) + lam * penalty
        return cp.Problem(cp.Minimize(total), constraints).solve("CLARABEL")

    return Case(problem, float(10 ** rng.uniform(-1, 0.7)), minimum)


def _values(rng: np.random.Generator, loss: tv.Loss, eta: np.ndarray) -> np.ndarray:
    counts = rng.poisson(np.exp(eta + 1))
    draw = {
        tv.Multinomial: lambda: np.digitize(eta + rng.logistic(size=len(eta)), [0, 1]),
        tv.Cox: lambda: rng.exponential(np.exp(-eta)).round(1),
        tv.NegativeBinomial: lambda: counts,
        tv.Tweedie: lambda: rng.gamma(counts, 0.5),
        tv.Logistic: lambda: rng.binomial(1, special.expit(eta - 0.5)),
    }
    return draw.get(type(loss), lambda: eta + rng.normal(size=len(eta)) / 2)()


def _loss(loss: Any, y: np.ndarray, w: np.ndarray, event: np.ndarray, etas: list[Any]) -> Any:
    """Each loss from its textbook formula."""
    eta = etas[0]
    if isinstance(loss, tv.Multinomial):
        each = cp.vstack(etas)
        return w @ (cp.log_sum_exp(each, axis=0) - each[y, np.arange(len(y))])
    if isinstance(loss, tv.Cox):
        risks = eta + np.log(w)
        sets = (w[event & (y == t)].sum() * cp.log_sum_exp(risks[y >= t]) for t in set(y[event]))
        return sum(sets) - (w * event) @ eta
    if isinstance(loss, tv.NegativeBinomial):
        total, at_best = y + loss.theta, special.xlogy(y, y)
        log_sum = cp.logistic(eta - np.log(loss.theta)) + np.log(loss.theta / total)
        return (w * total) @ log_sum - (w * y) @ eta + w @ at_best
    if isinstance(loss, tv.Tweedie):
        p = loss.power
        fitted = (w * y / (p - 1)) @ cp.exp((1 - p) * eta) + (w / (2 - p)) @ cp.exp((2 - p) * eta)
        return fitted + w @ y ** (2 - p) / ((1 - p) * (2 - p))
    each = {
        tv.Logistic: lambda: cp.logistic(eta) - cp.multiply(y, eta),
        tv.Huber: lambda: cp.huber(y - eta, loss.delta) / 2,
        tv.Quantile: lambda: cp.pos(eta - y) + loss.q * (y - eta),
        tv.Squared: lambda: cp.square(y - eta) / 2,
    }
    return w @ each[type(loss)]()


def outcome(seed: int) -> str:
    """What became of a case: the kind of its gap, or what was wrong."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        case = random_case(seed)
        try:
            solution = case.problem.solve(case.lam, time_limit=20)
        except tv.TVModelError as error:
            if "no finite fit" in str(error):
                return "separated"
            raise
        try:
            least = case.minimum(case.lam)
        except cp.SolverError:
            return "no reference"
    allowed = 2e-6 * abs(least)
    if not case.problem.program.has_conjugate:
        return "FAULT: not read"
    if case.problem.program.lower_bound(*solution.point, case.lam) > least + allowed:
        return "FAULT: bound above the minimum"
    if solution.converged and abs(solution.objective - least) > allowed:
        return "FAULT: wrong objective"
    return solution.gap_kind if solution.converged else "unconverged"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    options, tally = parser.parse_args(), Counter()
    for seed in range(options.first, options.first + options.count):
        tally[found := outcome(seed)] += 1
        if found not in ("duality", "separated"):
            print(f"seed {seed}: {found}", flush=True)
    print(dict(tally))


if __name__ == "__main__":
    main()
