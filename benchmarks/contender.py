"""One solver on one problem, in a process of its own so that its time and memory can be capped.

python -m benchmarks.contender NAME PROBLEM.pickle TOLERANCE CAP ANSWER.npz
"""

from __future__ import annotations

import pickle
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import tvmodel as tv
from benchmarks.timing import median_seconds
from tvmodel.compiler.networks import UNIT_NETWORKS

_WITH_CVXPY = ", with CVXPY"
_TOLERANCES = {
    "osqp": ("eps_abs", "eps_rel"),
    "ecos": ("abstol", "reltol", "feastol"),
    "clarabel": ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
}


def set_up(
    name: str, problem: tv.Problem, cached: dict, lams: list[float], tolerance: float
) -> Callable[[], list[np.ndarray]]:
    """A function that gives the coefficients at each λ.

    A peer's problem is compiled by CVXPY here, unless the peer's name ends in ", with CVXPY".

    A pickle drops what `Model.compile` had worked out: the edge lists, which are given as `cached`,
    and the centred response. They are restored, so that the time is that of `path` after `compile`.
    """
    UNIT_NETWORKS.update(cached)
    _ = problem._objective.quadratic.centred
    if name.endswith(_WITH_CVXPY):
        peer = name.removesuffix(_WITH_CVXPY)
        return lambda: set_up(peer, problem, cached, lams, tolerance)()
    if name in _TOLERANCES:
        from tvmodel.solving.reference import Reference

        reference = Reference(problem._objective, name, dict.fromkeys(_TOLERANCES[name], tolerance))
        reference.compile()
        return lambda: [reference.solve(lam, {}) for lam in lams]
    plain = {"accelerate": False, "relative_tolerance": tolerance, "absolute_tolerance": 0}
    options = {} if name == "tvmodel" else {"solver": "admm", **plain}
    return lambda: [s._coefficients for s in problem.path(lams, **options)]


def main(name: str, source: str, tolerance: float, cap: int, target: str) -> None:
    """Each repeat is on a fresh copy of the problem, and holds nothing of the last in memory."""
    warnings.simplefilter("ignore", tv.TVModelWarning)
    found = {}

    def prepare() -> tuple[Callable[[], list[np.ndarray]]]:
        found.clear()
        with Path(source).open("rb") as file:
            return (set_up(name, *pickle.load(file), tolerance),)

    seconds = median_seconds(lambda solve: found.update(coefficients=solve()), prepare, cap)
    np.savez(target, **found, seconds=seconds)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]), int(sys.argv[4]), sys.argv[5])
