"""Whether what a fit says beyond its effects is true: of scale, looks, quantiles and more.

python -m benchmarks.analyses [--seeds 200] [--first 1000] [--only WORD ...] [--workers N]

Each trial takes a seed and says whether something happened; None if the question did not arise.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import tvmodel as tv
from benchmarks.study import share
from benchmarks.trials import outcomes, trial_parser

SEGMENTS = tv.Model((tv.nominal("plan") + tv.nominal("os") + tv.ordinal("age")) ** 2)


def users(seed: int, rows: int, each: int = 1) -> tuple[pd.DataFrame, np.random.Generator]:
    """Users with `each` rows. Their plan and age are their own, and the system varies by row."""
    rng, user = np.random.default_rng([seed, 24]), np.arange(rows) // each
    columns = {
        "user": user,
        "arm": rng.integers(2, size=rows)[user],
        "plan": rng.choice(["free", "plus", "pro"], rows, p=[0.6, 0.3, 0.1])[user],
        "age": rng.integers(8, size=rows)[user],
        "os": rng.choice(["android", "ios", "web"], rows),
        "habit": rng.normal(size=rows)[user],
    }
    return pd.DataFrame(columns), rng


def trial(frame: pd.DataFrame, **options: Any) -> Any:
    """The experiment on y."""
    return tv.experiment(frame, outcome="y", arm="arm", control=0, **options)


def misses(own: tv.Estimate, truth: float) -> bool:
    """Whether the interval fails to hold the truth."""
    return not own.interval[0] <= truth <= own.interval[1]


def is_called_uniform(kind: str, lifts: tuple[float, ...], seed: int) -> bool | None:
    """Plans start from different levels, and have these lifts."""
    frame, rng = users(seed, 60_000, 4 if kind == "users" else 1)
    plan = pd.Categorical(frame["plan"]).codes
    mean = np.array([1.0, 3.0, 8.0])[plan] * (1 + frame["arm"] * np.array(lifts)[plan])
    if kind == "conversions":
        y = rng.random(len(frame)) < 0.08 * mean
    else:
        y = mean * rng.gamma(2, 0.5, len(frame)) * np.exp(0.4 * frame["habit"])
    fit = SEGMENTS.fit(trial(frame.assign(y=y), unit="user" if kind == "users" else None))
    return fit.lift_is_uniform if fit.effects else None


def lift_misses(seed: int) -> bool:
    """Conversions rise from 2% to 2.6%."""
    frame, rng = users(seed, 6_000)
    frame["y"] = rng.random(len(frame)) < 0.02 + 0.006 * frame["arm"]
    return misses(tv.Model().fit(trial(frame)).lift, 0.3)


def with_a_proxy(kind: str, seed: int) -> tuple[tv.Fit, pd.DataFrame, np.ndarray]:
    """A fit in which a column agrees with the true one in 97% of the rows; and the true block."""
    frame, rng = users(seed, 12_000)
    frame["new"] = rng.random(len(frame)) < 0.4
    frame["proxy"] = frame["new"] ^ (rng.random(len(frame)) < 0.03)
    truth, size = {
        "one column": (frame["new"], 0.18),
        "a pair": (frame["new"] & (frame["os"] == "ios"), 0.33),
        "a range": (frame["age"] >= 5, 0.2),
    }[kind]
    frame["y"] = rng.normal(size=len(frame)) + size * frame["arm"] * truth
    terms = tv.nominal("new") + tv.nominal("proxy") + tv.nominal("os") + tv.ordinal("age")
    return tv.Model(terms**2).fit(trial(frame)), frame, truth.to_numpy()


def truth_is_listed(kind: str, alone: bool, seed: int) -> bool | None:
    """Whether the true block is an effect's; or, unless `alone`, one of its alternatives."""
    fit, frame, truth = with_a_proxy(kind, seed)
    listed = [own for e in fit.effects for own in (e, *(() if alone else e.alternatives))]
    insides = (np.all([frame[k].isin(v) for k, v in own.where.items()], 0) for own in listed)
    return any((own == truth).all() or (own != truth).all() for own in insides) if listed else None


def count_alternatives(kind: str, seed: int) -> int | None:
    """Of the first effect."""
    effects = with_a_proxy(kind, seed)[0].effects
    return len(effects[0].alternatives) if effects else None


def ever_wins(kind: str, looks: int, seed: int, sequential: bool = True) -> bool:
    """With no effect, whether any look gives a clear average; or, for "segments", any segment.

    The last look has twice the planned rows. Under "users", the same users keep coming back.
    """
    frame, rng = users(seed, 14_000, 7 if kind == "users" else 1)
    frame["y"] = rng.normal(size=len(frame)) + frame["habit"]
    frame["y"] = frame["y"] > 2.3 if kind == "conversions" else frame["y"]
    frame = frame.sample(frac=1, random_state=rng)
    options = {
        "unit": "user" if kind == "users" else None,
        "sequential": 7_000 * sequential or None,
    }
    for rows in np.linspace(0, len(frame), looks + 1)[1:].astype(int):
        data = trial(frame.head(rows), **options)
        if (
            SEGMENTS.fit(data).effects
            if kind == "segments"
            else misses(tv.Model().fit(data).average, 0)
        ):
            return True
    return False


def quantile_misses(kind: str, seed: int) -> bool:
    """The 95th percentile of a lognormal latency, which the treatment raises by a tenth."""
    rows, each = {"few rows": (1_000, 1), "users": (8_000, 10), "few users": (3_000, 30)}.get(
        kind, (8_000, 1)
    )
    frame, rng = users(seed, rows, each)
    noise = 0.6 * frame["habit"] + 0.8 * rng.normal(size=rows)
    frame["y"] = 100 * np.exp(0.6 * noise) * (1 + 0.1 * frame["arm"])
    frame["y"] = frame["y"].round() if kind == "whole numbers" else frame["y"]
    options = {"unit": "user" if each > 1 else None, "quantile": 0.95}
    if kind == "relative":
        return misses(tv.Model().fit(trial(frame, effect="relative", **options)).average, 0.1)
    return misses(tv.Model().fit(trial(frame, **options)).average, 10 * np.exp(0.6 * 1.644854))


def quantile_segments(on_ios: float, everywhere: float, seed: int) -> bool:
    """Whether just the true blocks are found, where the plans' latencies differ fourfold."""
    frame, rng = users(seed, 40_000)
    usual = frame["plan"].map({"free": 100, "plus": 200, "pro": 400})
    added = frame["arm"] * (everywhere + on_ios * (frame["os"] == "ios"))
    frame["y"] = usual * rng.lognormal(0, 0.5, len(frame)) + added
    found = [dict(e.where) for e in SEGMENTS.fit(trial(frame, quantile=0.95)).effects]
    return found == [{"os": ("ios",)}] * bool(on_ios)


def is_said_to_fade(half_life: float, seed: int) -> bool:
    """An effect of 0.2 standard deviations on the first of 21 days."""
    frame, rng = users(seed, 42_000)
    days = rng.integers(21, size=len(frame))
    frame["day"] = pd.Timestamp("2026-03-01") + pd.to_timedelta(days, "D")
    frame["y"] = rng.normal(size=len(frame)) + 0.2 * frame["arm"] * 0.5 ** (days / half_life)
    return "fades" in str(tv.Model(tv.infer(frame, ["day", "os"])).fit(trial(frame)))


def gappy_adjustment_misses(lacking: tuple[float, float], seed: int) -> bool:
    """The arms lack these shares of a column that explains nine tenths of the variance."""
    frame, rng = users(seed, 2_000)
    frame["y"] = frame["habit"] + 0.3 * rng.normal(size=len(frame))
    frame.loc[rng.random(len(frame)) < np.array(lacking)[frame["arm"]], "habit"] = np.nan
    return misses(tv.Model().fit(trial(frame, adjust="habit")).average, 0)


_METRICS, _PROXIES = ("revenue", "conversions", "users"), ("one column", "a pair", "a range")
_LATENCIES = ("rows", "few rows", "whole numbers", "relative", "users", "few users")
TRIALS: dict[str, Callable[[int], bool | int | None]] = {
    "lift: its interval misses": lift_misses,
    **{f"uniform, said of 15%: {k}": partial(is_called_uniform, k, (0.15,) * 3) for k in _METRICS},
    **{
        f"uniform, said of 5, 15 and 30%: {k}": partial(is_called_uniform, k, (0.05, 0.15, 0.3))
        for k in _METRICS
    },
    **{f"proxy, truth is the block: {k}": partial(truth_is_listed, k, True) for k in _PROXIES},
    **{f"proxy, truth is listed: {k}": partial(truth_is_listed, k, False) for k in _PROXIES},
    **{f"proxy, mean alternatives: {k}": partial(count_alternatives, k) for k in _PROXIES},
    "looks: 14, not sequential": partial(ever_wins, "rows", 14, sequential=False),
    **{f"looks: 14, {k}": partial(ever_wins, k, 14) for k in ("rows", "conversions", "users")},
    "looks: 100, rows": partial(ever_wins, "rows", 100),
    "searches: 14, not sequential": partial(ever_wins, "segments", 14, sequential=False),
    "searches: 14": partial(ever_wins, "segments", 14),
    "searches: 50": partial(ever_wins, "segments", 50),
    **{f"quantile, its interval misses: {k}": partial(quantile_misses, k) for k in _LATENCIES},
    "p95 search is right: no effect": partial(quantile_segments, 0, 0),
    "p95 search is right: +50 everywhere": partial(quantile_segments, 0, 50),
    "p95 search is right: +120 on iOS": partial(quantile_segments, 120, 0),
    "fades, said of a half-life of 7 days": partial(is_said_to_fade, 7),
    "fades, said of a steady effect": partial(is_said_to_fade, np.inf),
    **{
        f"gaps {own}: the interval misses": partial(gappy_adjustment_misses, own)
        for own in ((0.2, 0.2), (0.17, 0.23), (0.0, 0.6))
    },
}


def main() -> None:
    """Print the table as Markdown."""
    options = trial_parser(__doc__).parse_args()
    print("| Trial | Result | Of |\n|---|---|---|")
    for name, every in outcomes(TRIALS, options):
        found = [own for own in every if own is not None]
        result = f"{np.mean(found):.1f}" if "mean" in name else share([found])
        print(f"| {name} | {result} | {len(found)} |", flush=True)


if __name__ == "__main__":
    main()
