"""Simulated experiments with known answers, for the study and its quick version in the tests."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import tvmodel as tv

Where = Mapping[str, tuple[Hashable, ...]]


@dataclass(frozen=True)
class Trial:
    """One simulated data set: its rows, the terms to fit, and the true blocks."""

    frame: pd.DataFrame
    terms: tv.Terms
    truth: tuple[Where, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)

    def fit(self, penalty: tv.Penalty | None = None, **settings: Any) -> tv.Fit:
        """Fit with default settings, but for those given."""
        data = tv.experiment(self.frame, outcome="y", arm="arm", control="control", **self.options)
        return tv.Model(self.terms, penalty=penalty or tv.TV()).fit(data, **settings)

    def inside(self, where: Where) -> np.ndarray:
        """Which rows are in a block."""
        return np.all([self.frame[name].isin(levels) for name, levels in where.items()], axis=0)

    def is_exact(self, fit: tv.Fit) -> bool:
        """Whether the effects are the true blocks; a first-order one may be complemented."""
        found = [self.inside(effect.where) for effect in fit.effects]
        return len(found) == len(self.truth) and all(
            any((own == true).all() or (len(where) == 1 and (own != true).all()) for own in found)
            for where, true in ((where, self.inside(where)) for where in self.truth)
        )


FOUR = sum(tv.nominal(f"x{i}") for i in range(1, 5)) ** 2
MIXED = (tv.ordinal("x1") + tv.nominal("x2") + tv.cyclic("x3") + tv.nominal("x4")) ** 2
TWO_BLOCKS = ({"x2": (2,)}, {"x1": (4, 5, 6, 7), "x3": (3, 4)})


def example1(strength: float) -> Callable[[int], Trial]:
    """The paper's Example 1."""
    return lambda seed: Trial(tv.datasets.example1(strength=strength, seed=seed), FOUR, TWO_BLOCKS)


def example4(seed: int) -> Trial:
    """The paper's Example 4."""
    terms = tv.ordinal("x1") + tv.nominal("x2") + tv.nominal("x3")
    return Trial(tv.datasets.example4(seed=seed), terms, ({"x2": (1,)},))


def _blank(seed: int, share: float = 0.5) -> tuple[pd.DataFrame, np.ndarray, np.random.Generator]:
    """Example 1's covariates on 20,000 rows, with arms drawn at random."""
    frame, rng = tv.datasets.example1(seed=seed), np.random.default_rng([seed, 1])
    treated = rng.random(len(frame)) < share
    return frame.assign(arm=np.where(treated, "treatment", "control")), treated, rng


def gaussian(seed: int) -> Trial:
    """Example 1 with its average effect alone."""
    return Trial(tv.datasets.example1(strength=0, seed=seed), FOUR)


def conversion(seed: int) -> Trial:
    """A 2% conversion rate, raised by 0.2 points."""
    frame, treated, rng = _blank(seed)
    return Trial(frame.assign(y=rng.random(len(frame)) < 0.02 + 0.002 * treated), FOUR)


def revenue(seed: int) -> Trial:
    """5% of rows spend a lognormal amount with σ = 1.5."""
    frame, treated, rng = _blank(seed)
    spend = (rng.random(len(frame)) < 0.05) * rng.lognormal(3, 1.5, len(frame))
    return Trial(frame.assign(y=spend * (1 + 0.05 * treated)), FOUR)


def varying_baseline(seed: int) -> Trial:
    """A baseline that moves by tens of standard deviations, and noise that moves fourfold."""
    frame, treated, rng = _blank(seed)
    baseline = 3 * frame["x1"] + 10 * (frame["x2"] == 1) * frame["x3"]
    noise = rng.normal(size=len(frame)) * frame["x4"]
    return Trial(frame.assign(y=baseline + 0.3 * treated + noise), MIXED)


def unequal(seed: int) -> Trial:
    """A tenth of the rows are treated, and the outcome is skewed."""
    frame, treated, rng = _blank(seed, 0.1)
    y = rng.exponential(size=len(frame)) + 0.1 * treated
    return Trial(frame.assign(y=y), FOUR, options={"allocation": 0.1})


def ratio(seed: int) -> Trial:
    """Clicks per view, where users differ in both, and some have no views."""
    frame, treated, rng = _blank(seed)
    views = rng.poisson(rng.gamma(1.5, 1 + frame["x2"]))
    rate = rng.beta(2, 10, len(frame)) + 0.02 * frame["x4"] + 0.01 * treated
    frame = frame.assign(y=rng.binomial(views, rate.clip(0, 1)), views=views)
    return Trial(frame, MIXED, options={"denominator": "views"})


def clustered(seed: int) -> Trial:
    """400 randomised units. `x1` and `x2` belong to the unit; `x3` and `x4` vary within it."""
    frame, _, rng = _blank(seed)
    unit = rng.integers(400, size=len(frame))
    treated = rng.permutation(400)[unit] < 200
    own = {name: frame[name].to_numpy()[unit] for name in ("x1", "x2")}
    y = rng.normal(size=400)[unit] + rng.normal(size=len(frame)) + 0.2 * treated
    frame = frame.assign(**own, unit=unit, y=y, arm=np.where(treated, "treatment", "control"))
    return Trial(frame, FOUR, options={"unit": "unit"})


def relative(seed: int) -> Trial:
    """A lift of 10% on counts whose mean varies thirtyfold, so the absolute effect is uneven."""
    frame, treated, rng = _blank(seed)
    mean = 0.1 * frame["x1"] * frame["x2"] * (1 + 0.1 * treated)
    y = rng.poisson(mean * rng.gamma(2, 0.5, len(frame)))
    return Trial(frame.assign(y=y), MIXED, options={"effect": "relative"})


def numeric(seed: int) -> Trial:
    """Two continuous covariates, whose cuts are left to the fit, and which move the baseline."""
    frame, treated, rng = _blank(seed)
    frame = frame.assign(x1=rng.normal(size=len(frame)), x3=rng.lognormal(size=len(frame)))
    y = frame["x1"] + np.log(frame["x3"]) + 0.1 * treated + rng.normal(size=len(frame))
    return Trial(frame.assign(y=y), tv.infer(frame, ["x1", "x2", "x3"]) ** 2)


def stratified(seed: int) -> Trial:
    """Ten sites, which differ in their level and treat from 20% to 80% of their rows."""
    frame, _, rng = _blank(seed)
    site = (frame["x1"] + rng.integers(3, size=len(frame))) % 10
    treated = rng.random(len(frame)) < np.linspace(0.2, 0.8, 10)[site]
    y = site + 0.1 * treated + rng.normal(size=len(frame))
    frame = frame.assign(site=site, y=y, arm=np.where(treated, "treatment", "control"))
    return Trial(frame, FOUR, options={"strata": "site"})


def wide(seed: int, rows: int = 200_000, covariates: int = 20, strength: float = 0.5) -> Trial:
    """Covariates of 4 levels, so many that nearly every row is a cell of its own."""
    rng = np.random.default_rng(seed)
    names = [f"x{i}" for i in range(1, covariates + 1)]
    frame = pd.DataFrame(rng.integers(4, size=(rows, covariates)), columns=names)
    first, second, third = rng.choice(names, 3, replace=False).tolist()
    truth = ({first: (1,)}, {second: (0, 1), third: (2,)})
    trial, treated = Trial(frame, sum(map(tv.nominal, names)) ** 2, truth), rng.random(rows) < 0.5
    effect = 0.1 + strength * trial.inside(truth[0]) - strength * trial.inside(truth[1])
    y = 0.5 * frame["x1"] + effect * treated + rng.normal(size=rows)
    frame = frame.assign(y=y, arm=np.where(treated, "treatment", "control"))
    return Trial(frame, trial.terms, truth if strength else ())


def coverage(seed: int, **settings: Any) -> list[bool]:
    """With a holdout, whether each interval holds its true value, for weak effects and strong."""
    strength = (0.01, 0.015, 0.02, 0.03, 0.05)[seed % 5]
    return _covered(example1(strength)(seed), (-strength, strength), seed=seed, **settings)


def wide_coverage(seed: int, **settings: Any) -> list[bool]:
    """The same with 20 covariates, at strengths that screening only just finds."""
    strength = (0.15, 0.2, 0.25, 0.3, 0.4)[seed % 5]
    trial = wide(seed, rows=20_000, strength=strength)
    return _covered(trial, (strength, -strength), seed=seed, **settings)


def _covered(trial: Trial, sizes: tuple[float, ...], **settings: Any) -> list[bool]:
    """The true values are the chosen blocks' coefficients in a fit to each row's true effect."""
    effects = trial.fit(holdout=0.5, **settings).effects
    true = sum(size * trial.inside(where) for size, where in zip(sizes, trial.truth, strict=True))
    design = np.column_stack([np.ones(len(true)), *(trial.inside(e.where) for e in effects)])
    values = np.linalg.lstsq(design, true, rcond=None)[0][1:]
    return [
        e.interval[0] <= value <= e.interval[1] for e, value in zip(effects, values, strict=True)
    ]


WITH_EFFECTS = {
    "Example 1, ±0.1": example1(0.1),
    "Example 1, ±0.05": example1(0.05),
    "Example 4": example4,
}
WITHOUT_EFFECTS = {
    "Gaussian": gaussian,
    "2% conversion": conversion,
    "zero-inflated lognormal": revenue,
    "varying baseline": varying_baseline,
    "90/10 allocation": unequal,
    "ratio": ratio,
    "clustered": clustered,
    "relative": relative,
    "numeric covariates": numeric,
    "strata": stratified,
}
