"""Whether the solver's claims hold on random problems, as judged by an independent oracle.

python -m benchmarks.certificates [--seeds 5000] [--first 0]
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import tvmodel as tv
from benchmarks.random_problems import Instance, draw

UNCONVERGED = "not converged"
CONVERGED = "converged"


def outcome(seed: int) -> str:
    """`CONVERGED` and the kind of gap, or `UNCONVERGED`; anything else is a fault."""
    instance = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.TVModelWarning)
        warnings.simplefilter("error", RuntimeWarning)
        try:
            problem = instance.compile()
            solution = problem.solve(instance.lam)
            return _judged(instance, problem, solution)
        except Exception as error:
            return f"crash: {type(error).__name__}: {error}"


def _judged(instance: Instance, problem: tv.Problem, solution: tv.Solution) -> str:
    """Objectives are compared to 1e-6, with the documented allowances for a near-perfect fit."""
    weights, coef = problem.weights, {k: v.to_numpy() for k, v in solution.coef.items()}
    value = instance.objective(coef, weights)
    null = instance.objective({name: 0 * u for name, u in coef.items()}, weights)
    allowed = 1e-6 * max(value, 1e-6 * null, 1e-18 * instance.scale**2 * instance.frame["w"].sum())
    allowed += instance.rounding(coef, weights)
    if not solution.converged:
        return UNCONVERGED
    if instance.violation(coef) > 1e-6 * np.abs(instance.frame["y"]).max():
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
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ.update(TVMODEL_THREADS="1", OPENBLAS_NUM_THREADS="1")
    seeds = range(options.first, options.first + options.seeds)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        found = dict(zip(seeds, pool.map(outcome, seeds, chunksize=10), strict=True))
    for name, count in Counter(found.values()).most_common():
        examples = [seed for seed in seeds if found[seed] == name][:30]
        print(
            f"{count:6,} {count / len(seeds):7.2%}  {name}",
            *examples * (not name.startswith(CONVERGED)),
        )


if __name__ == "__main__":
    main()
