"""Whether the solver's claims hold on random problems, as judged by an independent oracle.

python -m benchmarks.certificates [--seeds 5000] [--first 0] [--losses]
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import tvmodel as tv
from benchmarks import random_problems, random_regressions
from benchmarks.random_problems import Instance

UNCONVERGED = "not converged"
CONVERGED = "converged"
SEPARATED = "refused as separated"


def outcome(seed: int, losses: bool = False) -> str:
    """`CONVERGED` and the kind of gap, `UNCONVERGED` or `SEPARATED`; anything else is a fault."""
    instance = (random_regressions if losses else random_problems).draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.TVModelWarning)
        warnings.simplefilter("error", RuntimeWarning)
        try:
            problem = instance.compile()
            solution = problem.solve(instance.lam)
            return _judged(instance, problem, solution)
        except Exception as error:
            if isinstance(error, tv.TVModelError) and "no finite fit" in str(error):
                return SEPARATED if _runs_away(instance) else "false claim: separated"
            return f"crash: {type(error).__name__}: {error}"


def _runs_away(instance: Any) -> bool:
    """Whether the oracle, too, finds no minimiser of moderate size."""
    given, unit = instance.model.weights, instance.frame["w"].mean()
    instance = replace(instance, lam=unit * (instance.lam > 0))  # no other positive λ differs
    rival = instance.minimiser(defaultdict(lambda: 1.0) if isinstance(given, str) else given)
    return rival is None or np.abs(instance.predictor(rival)).max() > 12


def _judged(instance: Instance, problem: tv.Problem, solution: tv.Solution) -> str:
    """Objectives are compared to 1e-6, with the documented allowances for a near-perfect fit."""
    weights, coef = problem.weights, {k: v.to_numpy() for k, v in solution.coef.items()}
    value = instance.objective(coef, weights)
    null = instance.objective({name: 0 * u for name, u in coef.items()}, weights)
    allowed = 1e-6 * max(value, 1e-6 * null, 1e-18 * instance.scale**2 * instance.frame["w"].sum())
    allowed += instance.rounding(coef, weights)
    if not solution.converged:
        return UNCONVERGED
    if instance.violation(coef) > 1e-6 * max(np.abs(instance.frame["y"]).max(), instance.scale):
        return "false claim: infeasible"
    if abs(value - solution.objective) > allowed:
        return "false claim: another objective"
    if not problem.certify(solution.coef, instance.lam).optimal:
        return "false claim: certify disagrees"
    rival = instance.minimiser(weights)
    if rival is None or instance.violation(rival) > 1e-12 * instance.scale:
        return f"{CONVERGED}, {solution.gap_kind} gap, no feasible answer from the oracle"
    theirs = instance.objective(rival, weights)
    if theirs < value - allowed:
        return "false claim: the oracle does better"
    if theirs > value + 3 * allowed and problem.certify(rival, instance.lam).optimal:
        return "false claim: a worse point is certified"
    return f"{CONVERGED}, {solution.gap_kind} gap"


def main() -> None:
    """Print how often each outcome came up, with the first seeds of each fault."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--losses", action="store_true", help="every loss, and numeric terms")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ.update(TVMODEL_THREADS="1", OPENBLAS_NUM_THREADS="1")
    seeds = range(options.first, options.first + options.seeds)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        found = dict(
            zip(
                seeds,
                pool.map(partial(outcome, losses=options.losses), seeds, chunksize=10),
                strict=True,
            )
        )
    for name, count in Counter(found.values()).most_common():
        examples = [seed for seed in seeds if found[seed] == name][:30]
        print(
            f"{count:6,} {count / len(seeds):7.2%}  {name}",
            *examples * (not name.startswith((CONVERGED, SEPARATED))),
        )


if __name__ == "__main__":
    main()
