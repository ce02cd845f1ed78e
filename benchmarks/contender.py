"""One solver on one problem, in a process of its own so that its time and memory can be capped.

python -m benchmarks.contender NAME PROBLEM.pickle TOLERANCE ANSWER.npz
"""

from __future__ import annotations

import pickle
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import tvmodel as tv

_TOLERANCES = {
    "osqp": ("eps_abs", "eps_rel"),
    "ecos": ("abstol", "reltol", "feastol"),
    "clarabel": ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
}


def solve(
    name: str, problem: tv.Problem, lams: list[float], tolerance: float
) -> tuple[list[np.ndarray], float]:
    """The coefficients at each λ, and the seconds. CVXPY's compilation is not counted."""
    if name in _TOLERANCES:
        from tvmodel.solvers.reference import Reference

        reference = Reference(problem._objective, name, dict.fromkeys(_TOLERANCES[name], tolerance))
        reference.compile()
        started = time.perf_counter()
        return [reference.solve(lam, {}) for lam in lams], time.perf_counter() - started
    plain = {"accelerate": False, "relative_tolerance": tolerance, "absolute_tolerance": 0}
    started = time.perf_counter()
    path = problem.path(
        lams, "admm", **({"gap_tolerance": tolerance} if name == "tvmodel" else plain)
    )
    seconds = time.perf_counter() - started
    return [solution._result.coefficients for solution in path], seconds


def main(name: str, source: str, tolerance: float, target: str) -> None:
    """Quick solves are repeated on fresh copies, and the fastest counts; the first loads code."""
    warnings.simplefilter("ignore", tv.TVModelWarning)
    times: list[float] = []
    while not times or (len(times) < 7 and sum(times) < 8):
        found, seconds = solve(name, *pickle.loads(Path(source).read_bytes()), tolerance)
        times.append(seconds)
    np.savez(target, coefficients=found, seconds=min(times))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]), sys.argv[4])
