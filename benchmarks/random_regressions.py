"""The random problems again, under every loss, with offsets and numeric terms.

The oracle is written from the formulas in docs/losses.md, and shares no code with tvmodel.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import optimize, special

import tvmodel as tv
from benchmarks import random_problems
from benchmarks.random_problems import Instance, Term

LINKED = ("logistic", "poisson", "gamma")
LOSSES = (*LINKED, "squared", "huber", "quantile", "expectile", "deadband")


@dataclass(frozen=True)
class Expectile(tv.Loss):
    """Squared error that weighs a positive residual three times, known by its derivatives."""

    def expression(self, y: np.ndarray, eta: Any) -> Any:
        return (3 * cp.square(cp.pos(y - eta)) + cp.square(cp.neg(y - eta))) / 2

    def value(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return np.where(y > eta, 3, 1) * (y - eta) ** 2 / 2

    def derivatives(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(y > eta, 3, 1) * (eta - y), np.where(y > eta, 3.0, 1.0)


@dataclass(frozen=True)
class Deadband(tv.Loss):
    """The part of a residual's size that is beyond `width`, known by its prox."""

    width: float

    def expression(self, y: np.ndarray, eta: Any) -> Any:
        return cp.pos(cp.abs(y - eta) - self.width)

    def value(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return (np.abs(y - eta) - self.width).clip(0)

    def prox(self, y: np.ndarray, v: np.ndarray, step: np.ndarray) -> np.ndarray:
        return v - np.sign(v - y) * (np.abs(v - y) - self.width).clip(0, step)


@dataclass(frozen=True)
class Formula:
    """ℓ(y, η) in NumPy and in CVXPY, for y and η in units of the scale. ℓ is in a `power` of it."""

    value: Callable[[np.ndarray, np.ndarray], np.ndarray]
    expression: Callable[[np.ndarray, Any], Any]
    power: int


@dataclass(frozen=True)
class Regression(Instance):
    """`columns` has each term's design matrix."""

    columns: dict[str, np.ndarray]
    formula: Formula

    def compile(self) -> tv.Problem:
        offset = "o" if self.frame["o"].any() else None
        return self.model.compile(tv.observations(self.frame, value="y", weight="w", offset=offset))

    def objective(self, coef: dict[str, Any], weights: dict[str, float]) -> float:
        constants = {name: cp.Constant(u) for name, u in coef.items()}
        loss = self._loss(self.predictor(coef))
        return float(loss + self.lam * self._penalty(constants, weights).value)

    def predictor(self, coef: dict[str, Any]) -> np.ndarray:
        """η over the scale, with the best intercept, which a golden-section search finds."""
        eta = (
            self.frame["o"].to_numpy() + sum(self.columns[k] @ u for k, u in coef.items())
        ) / self.scale
        for width in (1.0, 1e-6) if self.model.intercept else ():
            centre = -np.median(eta) * (width == 1)
            with np.errstate(all="ignore"):
                found = optimize.minimize_scalar(
                    lambda b, at=eta + centre: min(self._loss(at + b), 1e300),
                    (-width, width),
                    method="golden",
                    options={"xtol": 1e-13, "maxiter": 90},
                )
            eta = eta + centre + found.x
        return eta

    def _loss(self, eta: np.ndarray) -> float:
        each = self.formula.value(self.frame["y"].to_numpy() / self.scale, eta)
        return float(self.frame["w"].to_numpy() @ each) * self.scale**self.formula.power

    def _scaled_loss(self, variables: dict[str, Any], intercept: Any) -> tuple[Any, float]:
        y, w, offset = (self.frame[name].to_numpy() for name in "ywo")
        eta = (
            intercept + offset / self.scale + sum(self.columns[k] @ u for k, u in variables.items())
        )
        loss = w / w.mean() @ self.formula.expression(y / self.scale, eta)
        return loss, w.mean() * self.scale**self.formula.power


def draw(seed: int) -> Regression:
    """The instance of this seed."""
    rng, name = np.random.default_rng([seed, 1]), LOSSES[seed % len(LOSSES)]
    plain = random_problems.draw(seed, scaled=name not in LINKED)
    frame, scale, terms, columns = plain.frame.copy(), plain.scale, [], {}
    frame["o"] = scale * rng.normal(size=len(frame)) * (rng.random() < 0.4)
    frame["y"] = _response(rng, name, frame, scale)
    numeric = name == "squared" or rng.random() < 0.4
    for term in plain.terms:
        term, matrix = _varied(rng, term, frame, numeric)
        terms.append(term)
        columns[term.name] = matrix
    loss, formula = _loss(rng, name, scale)
    weights = plain.model.weights
    if not isinstance(weights, str):
        weights = dict(zip(columns, weights.values(), strict=True))
    model = replace(plain.model, terms=sum(t.declared for t in terms), weights=weights, loss=loss)
    lam = plain.lam / scale ** (formula.power == 1)
    return Regression(terms, frame, model, lam, scale, columns, formula)


def _response(rng: np.random.Generator, name: str, frame: pd.DataFrame, scale: float) -> Any:
    y = frame["y"].to_numpy()
    eta = y - y.mean() + frame["o"] + rng.choice([-2, 0, 0, 6 * (name != "logistic")])
    if name == "logistic":
        trials = rng.choice([1, 1, 5, 1000])
        return rng.binomial(trials, special.expit(eta)) / trials
    if name in LINKED:
        return rng.poisson(np.exp(eta)) if name == "poisson" else rng.gamma(2, np.exp(eta) / 2)
    y = y + scale * 30 * rng.normal(size=len(y)) * (rng.random(len(y)) < 0.1)
    return scale * np.round(y / scale) if rng.random() < 0.2 else y


def _varied(
    rng: np.random.Generator, term: Term, frame: pd.DataFrame, numeric: bool
) -> tuple[Term, np.ndarray]:
    """The term as it is, with a slope at each level, or with a column of numbers for each."""
    kind, (original,) = rng.integers(3) * numeric, term.declared
    matrix, size = np.eye(term.size)[term.nodes], 10 ** rng.choice([0, 0, rng.uniform(-4, 4)])
    tag = "x" + term.name.replace(":", "")
    if kind == 0:
        return term, matrix
    (factor, *others) = term.factors
    if (
        kind == 2
        and not others
        and factor.kind in ("ordinal", "graph")
        and "Group" not in repr(original.penalty)
    ):
        shape = len(frame), term.size
        matrix = (
            size
            * (rng.normal(size=shape) + rng.choice([0, 3]))
            * 10 ** rng.uniform(-1, 1, term.size)
        )
        names = [f"{tag}{i}" for i in range(term.size)]
        frame[names] = matrix
        edges = [(names[i], names[j], weight) for i, j, weight in factor.edges]
        declared, name = (
            tv.features(tag, names, "chain" if factor.kind == "ordinal" else edges),
            tag,
        )
    else:
        frame[tag] = size * (rng.normal(size=len(frame)) + rng.choice([0, 3]))
        matrix = matrix * frame[[tag]].to_numpy()
        declared = functools.reduce(
            operator.matmul, [f.declared() for f in term.factors], tv.numeric(tag)
        )
        name = f"{tag}:{term.name}"
    return replace(term, declared=declared.penalize(original.penalty), name=name), matrix


def _loss(rng: np.random.Generator, name: str, scale: float) -> tuple[tv.Loss, Formula]:
    d, q = 10 ** rng.uniform(-2, 1), rng.choice([0.5, 0.5, 0.9, 0.02])

    def entropy(y: np.ndarray) -> np.ndarray:
        return special.entr(y) + special.entr(1 - y)

    return {
        "squared": (
            tv.Squared(),
            Formula(lambda y, e: (y - e) ** 2 / 2, lambda y, e: cp.square(y - e) / 2, 2),
        ),
        "logistic": (
            tv.Logistic(),
            Formula(
                lambda y, e: y * np.logaddexp(0, -e) + (1 - y) * np.logaddexp(0, e) - entropy(y),
                lambda y, e: cp.logistic(e) - cp.multiply(y, e),
                0,
            ),
        ),
        "poisson": (
            tv.Poisson(),
            Formula(
                lambda y, e: special.kl_div(y, np.exp(e)),
                lambda y, e: cp.exp(e) - cp.multiply(y, e),
                0,
            ),
        ),
        "gamma": (
            tv.Gamma(),
            Formula(
                lambda y, e: y * np.exp(-e) + e - np.log(y) - 1,
                lambda y, e: cp.multiply(y, cp.exp(-e)) + e,
                0,
            ),
        ),
        "huber": (
            tv.Huber(d * scale),
            Formula(lambda y, e: special.huber(d, y - e), lambda y, e: cp.huber(y - e, d) / 2, 2),
        ),
        "quantile": (
            tv.Quantile(q),
            Formula(
                lambda y, e: np.maximum(q * (y - e), (q - 1) * (y - e)),
                lambda y, e: q * cp.pos(y - e) + (1 - q) * cp.neg(y - e),
                1,
            ),
        ),
        "expectile": (Expectile(), Formula(Expectile().value, Expectile().expression, 2)),
        "deadband": (Deadband(d * scale), Formula(Deadband(d).value, Deadband(d).expression, 1)),
    }[name]
