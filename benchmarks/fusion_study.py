"""TV against graph OSCAR and non-convex fusion, by the paper's procedure on its simulated examples.

python -m benchmarks.fusion_study [--seeds 200] [--penalties NAME ...] [--workers N]

Only the penalty of the path differs. λ is chosen by BIC, and the groups are reprocessed, as in
`method="paper"`. A non-convex path starts each λ from the local optimum at the last.
"""

from __future__ import annotations

import argparse
import math
import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import tvmodel as tv
from benchmarks.scenarios import WITH_EFFECTS
from tvmodel.solvers.run import Result
from tvmodel.solving.certifier import Certifier
from tvmodel.statistics.nonconvex import CONCAVE, local_optimum

PENALTIES = ("TV", "OSCAR", "mcp", "log")


def _nonconvex(shape: str, certifier: Certifier, *_: Any) -> Callable[[float], Result]:
    """Its scale is three standard errors of a typical level's mean, in the finest term."""
    objective, last = certifier.original, [None]
    least = min(np.median(objective.quadratic.diagonal[c.nodes]) for c in objective.components)

    def solve(lam: float) -> Result:
        options = {"gap_tolerance": 1e-6}
        last[0] = local_optimum(
            objective, lam, CONCAVE[shape], 3 / math.sqrt(least), options, last[0] and last[0].start
        )[0]
        return last[0]

    return solve


def outcome(scenario: str, penalty: str, seed: int) -> tuple[bool, int]:
    """Whether the summary is exactly the true effects, and how many it reports."""
    warnings.simplefilter("ignore", tv.TVModelWarning)
    trial = WITH_EFFECTS[scenario](seed)
    if penalty in CONCAVE:
        with mock.patch("tvmodel.summary.path.Backend", partial(_nonconvex, penalty)):
            fit = trial.fit(method="paper")
    else:
        fit = trial.fit(tv.GraphOscar() if penalty == "OSCAR" else tv.TV(), method="paper")
    return trial.is_exact(fit), len(fit.effects)


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--penalties", nargs="+", choices=PENALTIES, default=PENALTIES[:3])
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ.update(TVMODEL_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print(f"| Penalty | {' | '.join(WITH_EFFECTS)} |\n" + "|---" * (1 + len(WITH_EFFECTS)) + "|")
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for penalty in options.penalties:
            cells = []
            for scenario in WITH_EFFECTS:
                found = pool.map(
                    partial(outcome, scenario, penalty), range(options.seeds), chunksize=5
                )
                exact, effects = np.mean(list(found), axis=0)
                error = 100 * math.sqrt(exact * (1 - exact) / options.seeds)
                cells.append(f"{exact:.1%} ± {error:.1f} ({effects:.1f})")
            print(f"| {penalty} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
