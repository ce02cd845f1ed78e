"""How often each method's summary is exactly right, and how often it raises a false alarm.

python -m benchmarks.study [--seeds 200] [--methods concise paper lasso] [--only NAME ...]
"""

from __future__ import annotations

import argparse
import math
import multiprocessing
import os
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import tvmodel as tv
from benchmarks import scenarios
from tvmodel.summary import path
from tvmodel.summary.prepare import engine_screening

_MOST_CELLS, _FEW_CELLS = engine_screening.MOST_CELLS, 5_000
METHODS = {
    "concise": {},
    "unseeded": {},
    "paper": {"method": "paper"},
    "lasso": {"method": "paper", "penalty": tv.Lasso()},
}
IN_ENGINE = ", screened in the engine"
"""Rows with this in their names lower the size at which that happens, so that they run quickly."""
EXACT = {
    **scenarios.WITH_EFFECTS,
    "Example 1, ±0.025": scenarios.example1(0.025),
    "20 covariates": scenarios.wide,
    f"20 covariates{IN_ENGINE}": scenarios.wide,
}
COVERAGE = {
    "coverage": scenarios.coverage,
    f"coverage{IN_ENGINE}": scenarios.wide_coverage,
}
ALARMS = {
    **scenarios.WITHOUT_EFFECTS,
    "20 covariates, no effect": partial(scenarios.wide, rows=20_000, strength=0),
    f"20 covariates, no effect{IN_ENGINE}": partial(scenarios.wide, rows=20_000, strength=0),
}


def shuffled(outcome: str, seed: int) -> scenarios.Trial:
    """Hillstrom's customers in two arms, with the arm labels shuffled."""
    frame = pd.read_csv(Path(os.environ["TVMODEL_DATA"]) / "hillstrom.csv")
    frame = frame[frame["segment"] != "Mens E-Mail"]
    treated = np.random.default_rng(seed).permutation(frame["segment"] != "No E-Mail")
    frame = frame.assign(y=frame[outcome], arm=np.where(treated, "treatment", "control"))
    terms = tv.ordinal("recency") + tv.ordinal("history_segment")
    terms += sum(map(tv.nominal, ["mens", "womens", "zip_code", "newbie", "channel"]))
    return scenarios.Trial(frame, terms**2)


if "TVMODEL_DATA" in os.environ:
    ALARMS |= {
        f"Hillstrom shuffled, {y}": partial(shuffled, y) for y in ("visit", "conversion", "spend")
    }


def _fit(trial: scenarios.Trial, method: str) -> tv.Fit:
    """The method "unseeded" is the default search, with no path to start from."""
    if method != "unseeded":
        return trial.fit(**METHODS[method])
    with mock.patch.object(
        path.PathSolver, "solve", lambda _, c, loss, d: path.Path((), (), loss, [])
    ):
        return trial.fit()


def outcomes(name: str, methods: list[str], seed: int) -> list[list[bool]]:
    """For each method, one seed's hits: an exact answer, a false alarm, or intervals that cover."""
    warnings.simplefilter("ignore", tv.TVModelWarning)  # one split in a thousand looks uneven
    engine_screening.MOST_CELLS = _FEW_CELLS if IN_ENGINE in name else _MOST_CELLS
    engine_screening._CELLS_AT_A_TIME = _FEW_CELLS
    if name in COVERAGE:
        return [COVERAGE[name](seed, **METHODS[method]) for method in methods]
    trial = (EXACT | ALARMS)[name](seed)
    fits = [_fit(trial, method) for method in methods]
    return [[trial.is_exact(fit) if name in EXACT else bool(fit.effects)] for fit in fits]


def share(hits: Sequence[list[bool]]) -> str:
    """The share of hits, with its standard error."""
    each = np.concatenate(hits)
    return f"{each.mean():.1%} ± {100 * math.sqrt(each.mean() * (1 - each.mean()) / len(each)):.1f}"


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=["concise", "paper", "lasso"]
    )
    parser.add_argument("--only", nargs="+", choices=[*EXACT, *ALARMS, *COVERAGE], metavar="NAME")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ.update(TVMODEL_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print(f"| Scenario | Measure | {' | '.join(options.methods)} |")
    print("|---" * (2 + len(options.methods)) + "|")
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for name in options.only or [*EXACT, *ALARMS, *COVERAGE]:
            measure = "exactly right" if name in EXACT else "any effect"
            measure = "95% intervals" if name in COVERAGE else measure
            found = pool.map(
                partial(outcomes, name, options.methods), range(options.seeds), chunksize=5
            )
            shares = [share(hits) for hits in zip(*found, strict=True)]
            print(f"| {name} | {measure} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    main()
