"""`policy` and `adjust=True`, beside the causal forest of R's grf at its defaults.

python -m benchmarks.forest [--rscript RSCRIPT] [--seeds 10] [--coverage 200] [--first 1000]

RSCRIPT is that of an R with the package `grf`. The forest is told that half are treated, and its
rule treats where its out-of-bag effect is above the cost. Gains are true ones, over treating
everyone, on the experiment's own rows. Coverage needs no R.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import tvmodel as tv
from benchmarks.analyses import misses, trial
from benchmarks.study import share

COLUMNS, COST = ["a", "b", "c", "size", "country"], 0.1

_FOREST = """
library(grf)
rows <- read.csv("rows.csv", stringsAsFactors = TRUE)
x <- model.matrix(~ 0 + a + b + c + size + country, rows)
forest <- causal_forest(x, rows$y, rows$arm, W.hat = 0.5, seed = 1, num.threads = 1)
cat(average_treatment_effect(forest)[2], predict(forest)$predictions)
"""

Shape = Callable[[pd.DataFrame], pd.Series]
EFFECTS: dict[str, Shape] = {
    "Two blocks": lambda f: 0.3 - 0.6 * (f.country == "DE") - 0.6 * ((f.a > 0.5) & (f["size"] < 3)),
    "A weak block": lambda f: 0.2 - 0.3 * (f.b < -0.5),
    "A slope": lambda f: 0.1 + 0.25 * f.a,
    "A smooth surface": lambda f: 0.8 / (1 + np.exp(-2 * f.a)) / (1 + np.exp(-2 * f.b)) - 0.1,
    "At the cost in most": lambda f: COST + 0.5 * (f.country == "DE") + 0.5 * (f["size"] > 3),
}
BASELINES: dict[str, Shape] = {
    "Linear": lambda f: f.a + f.b + 0.4 * f["size"] + (f.country == "FR"),
    "Curved, with a product": lambda f: 1.5 * np.sin(2 * f.a) + f.b * f.c + 0.5 * f.c**2,
    "Steps": lambda f: 2.0 * (f.a > 0) + 2.0 * ((f.country == "US") & (f["size"] > 2)),
    "Flat": lambda f: 0 * f.a,
}


class Drawn(NamedTuple):
    """The rows, and each one's true effect."""

    frame: pd.DataFrame
    effect: np.ndarray

    def fit(self, adjust: bool = True) -> tv.Fit:
        """With guessed topologies, and pairs."""
        warnings.simplefilter("ignore", tv.TVModelWarning)
        return tv.Model(tv.infer(self.frame, COLUMNS) ** 2).fit(trial(self.frame), adjust=adjust)

    def gain(self, treated: np.ndarray) -> float:
        """Over treating everyone."""
        return float(np.mean((COST - self.effect) * ~treated))

    def forest(self, rscript: str) -> tuple[float, np.ndarray]:
        """grf's standard error of the average, and its effect for each row."""
        with tempfile.TemporaryDirectory() as folder:
            self.frame.to_csv(Path(folder) / "rows.csv", index=False)
            said = subprocess.run(
                [rscript, "-e", _FOREST], cwd=folder, capture_output=True, check=True
            )
        se, *effects = map(float, said.stdout.split())
        return se, np.array(effects)


def draw(effect: str, baseline: str, seed: int, rows: int = 8_000) -> Drawn:
    """Three normal covariates, an ordered one and a nominal one. The noise has variance 1."""
    rng = np.random.default_rng([seed, 25])
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=COLUMNS[:3]).assign(
        size=rng.integers(6, size=rows),
        country=rng.choice(["DE", "ES", "FR", "UK", "US"], rows),
        arm=rng.integers(2, size=rows),
    )
    true = EFFECTS[effect](frame).to_numpy()
    frame["y"] = BASELINES[baseline](frame) + frame["arm"] * true + rng.normal(size=rows)
    return Drawn(frame, true)


def covers(effect: str, baseline: str, seed: int, rows: int = 8_000) -> tuple[bool, bool]:
    """Whether the intervals of the policy's gain, and of the adjusted average, hold the truth."""
    own = draw(effect, baseline, seed, rows)
    policy = (fit := own.fit()).policy(COST)
    gain = own.gain(policy.predict(own.frame))
    return not misses(policy.gain, gain), not misses(fit.average, own.effect.mean())


def beside_the_forest(rscript: str, effect: str, baseline: str, seed: int) -> list[float]:
    """The gains of the best rule, ours and grf's; and the plain error, ours and grf's."""
    own = draw(effect, baseline, seed)
    fit, (se, effects) = own.fit(), own.forest(rscript)
    rules = own.effect > COST, fit.policy(COST).predict(own.frame), effects > COST
    plain = tv.Model().fit(trial(own.frame)).average.se
    return [*map(own.gain, rules), plain, fit.average.se, se]


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--coverage", type=int, default=200)
    parser.add_argument("--first", type=int, default=1_000)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ.update(TVMODEL_THREADS="1", OPENBLAS_NUM_THREADS="1")
    headings = ["Effect", "Baseline"]
    headings += ["Best gain", "Ours", "grf", "Plain error", "Ours", "grf"] * bool(options.rscript)
    headings += ["Gain covers", "Average covers"] * bool(options.coverage)
    print(f"| {' | '.join(headings)} |\n" + "|---" * len(headings) + "|")
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for pair in zip(EFFECTS, [*BASELINES, "Linear"], strict=True):
            cells, seeds = list(pair), range(options.first, options.first + 10_000)
            if options.rscript:
                each = partial(beside_the_forest, options.rscript, *pair)
                means = np.mean([*pool.map(each, seeds[: options.seeds])], axis=0)
                cells += [f"{mean:.4f}" for mean in means]
            hits = zip(*pool.map(partial(covers, *pair), seeds[: options.coverage]), strict=True)
            print(f"| {' | '.join([*cells, *(share([list(own)]) for own in hits)])} |", flush=True)


if __name__ == "__main__":
    main()
