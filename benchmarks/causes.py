"""Diagnoses at default settings: all causes scored, false alarms, the day of a break, and time.

python -m benchmarks.causes [--seeds 200] [--only NAME ...] [--outages SCRIPT]

A cause counts as one conjunction for each combination of its levels, and only exact matches score.
"""

from __future__ import annotations

import argparse
import itertools
import runpy
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tvmodel as tv
from benchmarks.study import share
from benchmarks.timing import median_seconds

Conjunctions = set[frozenset[tuple[str, Any]]]
PERIODS = {"numerator": "y", "period": "t", "before": 0, "after": 1}


def grid(sizes: Sequence[int]) -> pd.DataFrame:
    """Every combination of the levels of covariates a, b, c and so on."""
    levels = {
        name: [f"{name}{i}" for i in range(n)] for name, n in zip("abcdef", sizes, strict=False)
    }
    return pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)


def conjunctions(where: Mapping[str, Sequence[Any]]) -> Conjunctions:
    """One for each combination of a block's levels."""
    return {frozenset(zip(where, own, strict=True)) for own in itertools.product(*where.values())}


def planted(seed: int, sizes: Sequence[int] | None = None) -> tuple[pd.DataFrame, Conjunctions]:
    """Totals with 1 to 5 causes of depth 1 to 4, none of which lies mostly within the others.

    A third of the first-order causes are broad, with up to half of the levels. Most are falls. Each
    hits its cells unevenly, and where they overlap they multiply on even seeds, while on odd ones
    the worst wins. The noise is from 2% to 8% of each cell.
    """
    rng = np.random.default_rng([seed, 4])
    cells = grid(sizes or rng.integers(4, 9, 5).tolist())
    factors, hits, truth = [], list[np.ndarray](), set()
    for _ in range(rng.integers(1, 6) if sizes is None else 4):
        depth = rng.integers(1, 5) if sizes is None else len(hits) + 1
        where = {}
        for name in rng.choice(list(cells), depth, replace=False).tolist():
            levels = cells[name].unique().tolist()
            count = (
                rng.integers(2, len(levels) // 2 + 1) if depth == 1 and rng.random() < 1 / 3 else 1
            )
            where[name] = rng.choice(levels, count, replace=False).tolist()
        hit = np.all([cells[name].isin(levels) for name, levels in where.items()], axis=0)
        cover = np.sum([*hits, hit], axis=0)
        if all((cover[own] == 1).mean() > 0.3 for own in (*hits, hit)):
            size = np.log(rng.uniform(0.1, 0.6) if rng.random() < 0.8 else rng.uniform(1.7, 3))
            factors.append(hit * size * rng.lognormal(0, 0.2, len(cells)))
            hits.append(hit)
            truth |= conjunctions(where)
    logs = np.array(factors)
    move = (
        logs[np.abs(logs).argmax(axis=0), np.arange(len(cells))] if seed % 2 else logs.sum(axis=0)
    )
    before = rng.lognormal(5, 1, len(cells))
    after = before * np.exp(move) * rng.normal(1, rng.uniform(0.02, 0.08), len(cells))
    return pd.concat([cells.assign(t=0, y=before), cells.assign(t=1, y=after)]), truth


def outages(script: Path, seeds: Sequence[int]) -> list[tuple[pd.DataFrame, Conjunctions]]:
    """The tables of an outside generator, whose `case(seed)` has three overlapping outages."""
    return [
        (
            frame.rename(columns={"period": "t", "sales": "y"}),
            {frozenset(tuple(part.split("=")) for part in own.split("&")) for own in truth},
        )
        for frame, truth in map(runpy.run_path(str(script))["case"], seeds)
    ]


def scored(cases: Sequence[tuple[pd.DataFrame, Conjunctions]]) -> tuple[float, float]:
    """F1 over all causes, and the median share of the change that is unexplained."""
    hits = claims = 0
    left = []
    for frame, truth in cases:
        found = tv.diagnose(frame, **PERIODS)
        named = set().union(*(conjunctions(cause.where) for cause in found.causes))
        hits, claims = hits + len(named & truth), claims + len(named) + len(truth)
        left.append(abs(found.unexplained / found.change))
    return 2 * hits / claims, float(np.median(left))


def _twice(cells: pd.DataFrame, draw: Callable[[], dict[str, Any]]) -> pd.DataFrame:
    return pd.concat([cells.assign(t=period, **draw()) for period in (0, 1)])


def _counts(rng: np.random.Generator) -> tv.Diagnosis:
    cells = grid([6, 5, 4, 3])
    means = rng.lognormal(rng.uniform(-1, 5), 1, len(cells))
    return tv.diagnose(_twice(cells, lambda: {"y": rng.poisson(means)}), **PERIODS)


def _ratios(rng: np.random.Generator) -> tv.Diagnosis:
    cells = grid([6, 5, 4, 3])
    means, rates = rng.lognormal(rng.uniform(2, 7), 1, len(cells)), rng.beta(2, 30, len(cells))

    def draw() -> dict[str, Any]:
        return {"d": (visits := rng.poisson(means)), "y": rng.binomial(visits, rates)}

    return tv.diagnose(_twice(cells, draw), denominator="d", **PERIODS)


def _sparse_revenue(rng: np.random.Generator) -> tv.Diagnosis:
    cells = grid([8, 7, 6, 5])
    orders, spread = rng.lognormal(-1.5, 1.2, len(cells)), rng.uniform(0.3, 1.2)

    def draw() -> dict[str, Any]:
        cell = np.repeat(np.arange(len(cells)), rng.poisson(orders))
        return {"y": np.bincount(cell, rng.lognormal(3, spread, len(cell)), len(cells))}

    return tv.diagnose(_twice(cells, draw).query("y > 0"), **PERIODS)


def _summed_rows(rng: np.random.Generator) -> tv.Diagnosis:
    cells = grid([rng.integers(3, 12), 3])
    means = rng.lognormal(6, 1, len(cells)).repeat(30)
    days = cells.loc[cells.index.repeat(30)]
    return tv.diagnose(
        _twice(days, lambda: {"y": means * rng.lognormal(0, 0.1, len(days))}), **PERIODS
    )


def _wandering(rng: np.random.Generator) -> tv.Diagnosis:
    cells = grid([rng.integers(3, 9), rng.integers(2, 9), rng.integers(1, 5)])
    means = rng.lognormal(6, 1.5, len(cells))
    noise = lambda: np.exp(0.05 * rng.standard_t(6, len(cells)))  # noqa: E731
    return tv.diagnose(_twice(cells, lambda: {"y": means * noise()}), **PERIODS)


def series(rng: np.random.Generator, errors: float = 0.0) -> tuple[pd.DataFrame, pd.Timestamp]:
    """90 days of 12 cells with a weekly pattern, and the day from which one level falls.

    The total then falls by so many standard `errors` of one day's total.
    """
    cells, days = grid([4, 3]), pd.date_range("2024-01-01", periods=90)
    frame = cells.merge(pd.DataFrame({"t": days}), how="cross")
    weekly = rng.lognormal(0, 0.25, 7)[frame["t"].dt.day_of_week]
    day, noise = days[rng.integers(14, 83)], 0.04
    fall = errors * noise / np.sqrt(12) * 4 * ((frame["a"] == "a0") & (frame["t"] >= day))
    return frame.assign(y=1000 * weekly * (1 - fall + rng.normal(0, noise, len(frame)))), day


UNCHANGED: dict[str, Callable[[np.random.Generator], tv.Diagnosis]] = {
    "counts": _counts,
    "ratios": _ratios,
    "sparse revenue": _sparse_revenue,
    "pre-summed rows": _summed_rows,
    "wandering totals": _wandering,
    "seasonal series": lambda rng: tv.diagnose(series(rng)[0], numerator="y", period="t"),
}


def false_alarm(name: str, seed: int) -> bool:
    """Whether a table that did not change has a cause, or a series a break."""
    found = UNCHANGED[name](np.random.default_rng([seed, 5]))
    return bool(found.causes or found.events)


def finds_the_day(seed: int) -> bool:
    """Whether a break of 5 standard errors is put within a day of where it is."""
    frame, day = series(np.random.default_rng([seed, 6]), errors=5)
    found = tv.diagnose(frame, numerator="y", period="t").moved_at
    return found is not None and abs((found - day).days) <= 1


def timed(sizes: Sequence[int]) -> tuple[float, float]:
    """The seconds of a diagnosis with four causes, and of a group-by on the five covariates."""
    frame = planted(0, sizes)[0]
    return (
        median_seconds(lambda: tv.diagnose(frame, **PERIODS), runs=3),
        median_seconds(lambda: frame.groupby([*"abcde"])["y"].sum(), runs=3),
    )


def main() -> None:
    """Print each figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    names = ["planted", *UNCHANGED, "break", "time"]
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--outages", type=Path, metavar="SCRIPT")
    options = parser.parse_args()
    seeds = range(options.seeds)
    warnings.simplefilter("ignore", tv.TVModelWarning)
    if options.outages:
        found = scored(outages(options.outages, seeds))
        print("outages: F1 {:.3f}; median unexplained {:.2%}".format(*found))
    for name in options.only:
        if name == "planted":
            said = "F1 {:.3f}; median unexplained {:.2%}".format(*scored([*map(planted, seeds)]))
        elif name == "break":
            said = f"the right day in {share([[finds_the_day(seed) for seed in seeds]])}"
        elif name == "time":
            (small, group_by), (large, _) = timed([10, 12, 10, 8, 5]), timed([20, 12, 10, 20, 10])
            said = f"{small:.2f} s, or {small / group_by:.0f} group-bys; "
            said += f"ten times the cells take {large / small:.1f} times that"
        else:
            said = f"false alarms {share([[false_alarm(name, seed) for seed in seeds]])}"
        print(f"{name}: {said}", flush=True)


if __name__ == "__main__":
    main()
