"""The default solver against Clarabel, on every pair of a graph and a penalty.

python -m benchmarks.survey [--graphs NAME ...] [--penalties NAME ...] [--rounds N]

Each pair is solved at two values of λ, from a cold start, and the table has the less favourable
ratio of Clarabel's time to tvmodel's. Both stop at a tolerance of 1e-8. CVXPY's compilation
is counted only in the brackets, which follow a ratio below 1.
"""

from __future__ import annotations

import argparse
import copy
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import tvmodel as tv
from benchmarks import instances
from benchmarks.random_problems import Hinge, LargestJump
from tvmodel.errors import SolverError
from tvmodel.solving.reference import Reference

_TOLERANCES = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-8)
_LAMS = (0.5, 5.0)


def _table(sizes: list[int], rows: int) -> tuple[tv.Terms, Any]:
    """Ordinal and cyclic covariates to order 2, with about as much information as 1 in a cell."""
    terms, frame = instances.experiment_rows("ooc", sizes, rows)
    y = np.sin(frame["x0"] / 3) + (frame["x1"] > 3) * (frame["x2"] > 2) + 30 * frame["y"]
    return terms, tv.observations(frame.assign(y=y, w=1 / 9), value="y", weight="w")


def _terms_of(posed: tuple[tv.Model, Any]) -> tuple[tv.Terms, Any]:
    return posed[0].terms, posed[1]


GRAPHS: dict[str, Callable[[], tuple[tv.Terms, Any]]] = {
    "grid of 15²": lambda: _terms_of(instances.grid(15)),
    "grid of 70²": lambda: _terms_of(instances.grid(70)),
    "chain of 5,000": lambda: _terms_of(instances.chain(5_000)),
    "3,000 neighbours": lambda: _terms_of(instances.neighbours(3_000)),
    "six terms": lambda: _table([20, 12, 7], 20_000),
}
PENALTIES: dict[str, tv.Penalty] = {
    "TV": tv.TV(0.1),
    "TrendFilter(1)": tv.TrendFilter(1),
    "TrendFilter(2)": tv.TrendFilter(2),
    "GraphOscar": tv.GraphOscar(0.1),
    "Laplacian": tv.Laplacian(),
    "IsotropicTV": tv.IsotropicTV(),
    "LargestJump": 100 * LargestJump(),
    "TV + GroupLasso": tv.TV(0) + tv.GroupLasso(),
    "TV + Laplacian": tv.TV(0) + tv.Laplacian(),
    "TV + Bounds": tv.TV(0) + tv.Bounds(-0.3, 0.3),
    "TV + Increasing": tv.TV(0) + tv.Increasing(),
    "TV + Hinge": tv.TV(0.01) + 0.1 * Hinge(),
    "TrendFilter + Bounds": tv.TrendFilter(1) + tv.Bounds(-0.3, 0.3),
    "TrendFilter + Hinge": tv.TrendFilter(1) + tv.Lasso() * 0.01 + 0.1 * Hinge(),
    "Custom": tv.Custom(lambda u, graph: cp.sum(cp.huber(graph.incidence @ u, 0.1))),
}


def _ratio(problem: tv.Problem, lam: float, rounds: int) -> np.ndarray:
    """Clarabel's time over tvmodel's, without and with CVXPY's; 0 if tvmodel does not converge."""
    ratios = []
    for _ in range(rounds + 1):  # the first may compile
        fresh, started = copy.deepcopy(problem), time.perf_counter()
        solution = fresh.solve(lam)
        own, started = time.perf_counter() - started, time.perf_counter()
        reference = Reference(problem._objective, "clarabel", _TOLERANCES)
        reference.compile()
        compiled = time.perf_counter()
        reference.solve(lam, {})
        ratios.append((time.perf_counter() - np.array([compiled, started])) / own)
    print(f"λ = {lam}, {solution.route}: {own:.3f} s, ratios {ratios[-1]}", file=sys.stderr)
    return np.median(ratios[1:], axis=0) if solution.converged else np.zeros(2)


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="*", choices=list(GRAPHS), default=list(GRAPHS))
    parser.add_argument("--penalties", nargs="*", choices=list(PENALTIES), default=list(PENALTIES))
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tv.TVModelWarning)
    posed = {name: GRAPHS[name]() for name in options.graphs}
    print(f"| Penalty | {' | '.join(posed)} |\n" + "|---" * (len(posed) + 1) + "|")
    for name in options.penalties:
        cells = []
        for terms, data in posed.values():
            problem = tv.Model(terms, penalty=PENALTIES[name], weights="equal").compile(data)
            try:
                ratios = [_ratio(problem, lam, options.rounds) for lam in _LAMS]
            except SolverError:
                cells.append("Clarabel fails")
                continue
            alone, whole = (float(f"{least:.2g}") for least in np.min(ratios, axis=0))
            cells.append(f"{alone:g}" + f" ({whole:g})" * (alone < 1))
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
