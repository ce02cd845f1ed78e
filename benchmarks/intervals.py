"""Whether the default intervals cover after the search, at what length, and in what time.

python -m benchmarks.intervals [--effects 1000] [--only NAME ...] [--workers N]

Each kind of metric has Example 1's two blocks, at strengths from 0.1 to 0.5 of a row's standard
deviation. An effect's true value is its coefficient in a fit to each row's true effect.
"""

from __future__ import annotations

import argparse
import itertools
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import tvmodel as tv
from benchmarks.scenarios import FOUR, TWO_BLOCKS, Trial
from benchmarks.study import share

_STRENGTHS = (0.1, 0.15, 0.2, 0.3, 0.5)
Drawn = tuple[dict[str, Any], dict[str, Any], float]
"""The new columns, the options of `tv.experiment`, and the effect for each unit of strength."""


def _gaussian(rng: np.random.Generator, effect: np.ndarray) -> Drawn:
    return {"y": effect + rng.normal(size=len(effect))}, {}, 1.0


def _binary(rng: np.random.Generator, effect: np.ndarray) -> Drawn:
    return {"y": rng.random(len(effect)) < 0.3 + 0.45 * effect}, {}, 0.45


def _heavy_tailed(rng: np.random.Generator, effect: np.ndarray) -> Drawn:
    """A lognormal with σ = 1, whose standard deviation is 1.3 times its mean of 1."""
    return {"y": rng.lognormal(-0.5, 1, len(effect)) * (1 + 1.3 * effect)}, {}, 1.3


def _ratio(rng: np.random.Generator, effect: np.ndarray) -> Drawn:
    views = rng.poisson(rng.gamma(1.5, 3, len(effect)))
    clicks = rng.binomial(views, 0.15 + 0.5 * rng.beta(2, 6, len(effect)) + 0.23 * effect)
    return {"y": clicks, "views": views}, {"denominator": "views"}, 0.23


def _clustered(rng: np.random.Generator, effect: np.ndarray) -> Drawn:
    """400 units, each with a level of its own."""
    unit = np.arange(len(effect)) % 400
    noise = 0.5 * rng.normal(size=400)[unit] + rng.normal(size=len(effect))
    return {"y": 1.3 * effect + noise, "unit": unit}, {"unit": "unit"}, 1.3


METRICS: dict[str, Callable[[np.random.Generator, np.ndarray], Drawn]] = {
    "Gaussian": _gaussian,
    "Binary": _binary,
    "Heavy-tailed": _heavy_tailed,
    "Ratio": _ratio,
    "Clustered": _clustered,
}


class Outcome(NamedTuple):
    """For each effect of a fit: whether its intervals cover, their ratio of lengths, and the errors
    of its two estimates away from zero, in standard errors. Also whether each segment's covers."""

    covers: list[bool]
    plain_covers: list[bool]
    lengths: list[float]
    biases: list[tuple[float, float]]
    segments_cover: list[bool]


def trial(metric: str, seed: int, strength: float | None = None) -> tuple[Trial, np.ndarray]:
    """The data, and each row's true effect."""
    rng, frame = np.random.default_rng([seed, 2]), tv.datasets.example1(seed=seed)
    first, second = (Trial(frame, FOUR).inside(where) for where in TWO_BLOCKS)
    effect = (strength or _STRENGTHS[seed % len(_STRENGTHS)]) * (1.0 * second - first)
    treated = (rng.permutation(400) < 200)[np.arange(len(frame)) % 400]
    columns, options, scale = METRICS[metric](rng, effect * treated)
    frame = frame.assign(**columns, arm=np.where(treated, "treatment", "control"))
    return Trial(frame, FOUR, TWO_BLOCKS, options), scale * effect


def outcome(metric: str, seed: int) -> Outcome:
    """One fit at default settings."""
    warnings.simplefilter("ignore", tv.TVModelWarning)
    own, true = trial(metric, seed)
    fit = own.fit()
    design = np.column_stack([np.ones(len(true)), *(own.inside(e.where) for e in fit.effects)])
    pairs = list(zip(fit.effects, np.linalg.lstsq(design, true, rcond=None)[0][1:], strict=True))

    def covers(found: tv.Estimate, value: float) -> bool:
        return bool(found.interval[0] <= value <= found.interval[1])

    def rows(segment: tv.Segment) -> np.ndarray:
        inside = own.inside(segment.where) & np.ones(len(true), dtype=bool)
        return inside & ~np.any([own.inside(where) for where in segment.excluded], axis=0)

    return Outcome(
        [covers(e, value) for e, value in pairs],
        [covers(e.plain, value) for e, value in pairs],
        [np.ptp(e.interval) / np.ptp(e.plain.interval) for e in fit.effects],
        [np.sign(e.estimate) * (np.array([e.estimate, e.corrected]) - v) / e.se for e, v in pairs],
        [covers(s, true[rows(s)].mean()) for s in fit.segments if fit.effects],
    )


def slowdown(metric: str, strength: float) -> float:
    """The median time of a fit over that of one with plain intervals, on 20 data sets."""
    warnings.simplefilter("ignore", tv.TVModelWarning)

    def seconds(own: Trial) -> float:
        started = time.perf_counter()
        own.fit()
        return time.perf_counter() - started

    ratios = []
    for own, _ in (trial(metric, seed, strength) for seed in range(20)):
        whole = seconds(own)
        with mock.patch("tvmodel.summary.stepwise.method.Rivals", return_value=None):
            ratios.append(whole / seconds(own))
    return float(np.median(ratios))


def uneven_clusters(seed: int, correlation: float = 0.5) -> bool:
    """Whether the average's interval covers, with 30 units whose sizes are lognormal (σ = 1.3)."""
    warnings.simplefilter("ignore", tv.TVModelWarning)
    rng = np.random.default_rng([seed, 3])
    unit = np.repeat(np.arange(30), np.ceil(rng.lognormal(3, 1.3, 30)).astype(int))
    y = np.sqrt(correlation / (1 - correlation)) * rng.normal(size=30)[unit]
    frame = pd.DataFrame({"unit": unit, "arm": unit % 2, "y": y + rng.normal(size=len(unit))})
    data = tv.experiment(frame, outcome="y", arm="arm", control=0, unit="unit")
    low, high = tv.Model().fit(data).average.interval
    return low < 0 < high


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--effects", type=int, default=1_000)
    parser.add_argument("--only", nargs="+", choices=METRICS, default=list(METRICS))
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ.update(TVMODEL_THREADS="1", OPENBLAS_NUM_THREADS="1")
    headings = "Covers | Plain | Length | Bias | Corrected | Segments | Time, weak | Time, strong"
    print(f"| Metric | {headings} |\n" + "|---" * 9 + "|")
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for metric in options.only:
            found: list[Outcome] = []
            while sum(len(own.covers) for own in found) < options.effects:
                found += pool.map(partial(outcome, metric), range(len(found), len(found) + 50))
            covers, plain, lengths, biases, segments = zip(*found, strict=True)
            medians = np.median([*itertools.chain(*biases)], axis=0)
            cells = [share(covers), share(plain), f"{np.median(np.concatenate(lengths)):.2f}"]
            cells += [*(f"{bias:+.2f}" for bias in medians), share(segments)]
            cells += [f"{pool.submit(slowdown, metric, own).result():.2f}" for own in (0.2, 0.6)]
            print(f"| {metric} | {' | '.join(cells)} |", flush=True)
        for correlation in (0.5, 0.05):
            hits = pool.map(
                partial(uneven_clusters, correlation=correlation), range(options.effects)
            )
            print(f"30 uneven clusters, correlation {correlation}: {share([list(hits)])}")


if __name__ == "__main__":
    main()
