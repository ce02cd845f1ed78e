"""Penalties written in CVXPY: beside their built-in twins, and beside CVXPY's own solvers.

    python -m benchmarks.formulas [NAME ...] [--runs 3] [--cap 300]

Times are CPU seconds. A twin is the same model with a built-in penalty, and both are timed with
their compilation. CVXPY's solvers get the same model written by hand, with its Gram matrix. There
neither side is charged for compiling. Ours is asked for a certified gap of 1e-6. Each of theirs is
tried at ever tighter tolerances until it is that near the minimum, for up to `cap` seconds.
"""

from __future__ import annotations

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

import tvmodel as tv
from benchmarks import instances

EQUAL = 1e-6
_TOLERANCES = {
    "CLARABEL": ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
    "SCS": ("eps_abs", "eps_rel"),
}
_LIMITS = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}
Posed = tuple[tv.Model, Any, float]


def graph_tv(u: Any, graph: tv.Graph) -> Any:
    return cp.norm1(graph.incidence @ u)


def isotropic(u: Any, graph: tv.Graph) -> Any:
    image = cp.reshape(u, graph.shape, order="C")
    edges = cp.norm1(cp.diff(image[-1])) + cp.norm1(cp.diff(image[:, -1]))
    return cp.tv(image) + edges


def tgv(u: Any, graph: tv.Graph) -> Any:
    """Second-order total generalised variation (Bredies, Kunisch and Pock), on an image."""
    image = cp.reshape(u, graph.shape, order="C")
    down, across = (cp.Variable((graph.shape[0] - 1, graph.shape[1] - 1)) for _ in range(2))

    def gradient(x: Any) -> tuple[Any, Any]:
        return x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]

    def lengths(*parts: Any) -> Any:
        return cp.sum(cp.norm(cp.vstack([cp.vec(part, order="C") for part in parts]), 2, axis=0))

    (ux, uy), (dx, dy), (ax, ay) = gradient(image), gradient(down), gradient(across)
    return lengths(ux - down, uy - across) + 2 * lengths(dx, ay, (dy + ax) / np.sqrt(2))


def hierarchy(u: dict[str, Any], graphs: Any) -> Any:
    """Each covariate is in a group with its interactions, so those enter only beside it."""
    mains = [name for name in u if ":" not in name]
    groups = ([own for name, own in u.items() if main in name.split(":")] for main in mains)
    return 1000 * sum(cp.norm2(cp.hstack(group)) for group in groups)


def low_rank_plus_sparse(u: Any, graph: tv.Graph) -> Any:
    low_rank = cp.Variable(graph.shape)
    spikes = cp.reshape(u, graph.shape, order="C") - low_rank
    return cp.normNuc(low_rank) + cp.sum(cp.abs(spikes)) / np.sqrt(max(graph.shape))


def _picture(values: np.ndarray, penalty: tv.Penalty, lam: float) -> Posed:
    row, column = np.indices(values.shape).reshape(2, -1)
    frame = pd.DataFrame({"row": row, "column": column, "y": values.ravel()})
    model = tv.Model(tv.ordinal("row") @ tv.ordinal("column"), penalty=penalty, weights="equal")
    return model, tv.observations(frame, value="y"), lam


def _ramps(side: int, penalty: tv.Penalty) -> Posed:
    x, y = np.indices((side, side)) / side
    noise = np.random.default_rng(0).normal(0, 0.1, x.shape)
    return _picture(instances.rectangles(x, y) + x * y + noise, penalty, 0.1)


def _trend(penalty: tv.Penalty) -> Posed:
    t = np.arange(100_000)
    y = np.abs(np.sin(t / 5_000)) + np.random.default_rng(0).normal(0, 0.3, len(t))
    model = tv.Model(tv.ordinal("t"), penalty=penalty, weights="equal")
    return model, tv.observations({"t": t, "y": y}, value="y"), 1e3


def _medium(penalty: tv.Penalty, **options: Any) -> Posed:
    terms, frame = instances.experiment_rows(*instances.MEDIUM)
    data = tv.experiment(frame, outcome="y", arm="arm", control=0)
    return tv.Model(terms, penalty=penalty, **options), data, 0.8


def _spiked() -> Posed:
    rng = np.random.default_rng(0)
    values = rng.normal(size=(50, 3)) @ rng.normal(size=(3, 50)) + rng.normal(0, 0.1, (50, 50))
    spikes = (rng.random((50, 50)) < 0.05) * rng.normal(0, 8, (50, 50))
    return _picture(values + spikes, tv.Custom(low_rank_plus_sparse), 1.5)


TWINS: dict[str, tuple[Callable[[tv.Penalty], Posed], tv.Penalty, Callable[..., Any]]] = {
    "tv": (partial(_ramps, 300), tv.TV(0), graph_tv),
    "trend": (_trend, tv.TrendFilter(1), lambda u, graph: cp.norm1(cp.diff(u, 2))),
    "group": (_medium, tv.GroupLasso(), lambda u, graph: cp.norm2(u)),
    "isotropic": (partial(_ramps, 300), tv.IsotropicTV(), isotropic),
}
NEW: dict[str, Callable[[], Posed]] = {
    "tgv": lambda: _ramps(200, tv.Custom(tgv)),
    "hierarchy": lambda: _medium(0.5 * tv.GroupLasso(), joint=hierarchy),
    "hierarchy-tv": lambda: _medium(tv.TV(), joint=hierarchy),
    "low-rank": _spiked,
}


def timed(posed: Posed) -> tuple[float, tv.Problem, tv.Solution]:
    """The seconds to compile and solve, with the problem and its solution."""
    (model, data, lam), started = posed, time.process_time()
    problem = model.compile(data)
    solution = problem.solve(lam)
    return time.process_time() - started, problem, solution


def solving_seconds(posed: Posed) -> float:
    """Those of a first solve alone, to a certified gap of `EQUAL`."""
    problem = posed[0].compile(posed[1])
    started = time.process_time()
    assert problem.solve(posed[2], gap_tolerance=EQUAL).converged
    return time.process_time() - started


def by_hand(posed: Posed, problem: tv.Problem) -> Any:
    """The model in CVXPY, with the loss as a quadratic form in the cells' design."""
    (model, _, lam), arrays = posed, problem.arrays
    u = {name: cp.Variable(graph.size) for name, graph in problem.graphs.items()}
    x = cp.hstack([*u.values(), cp.Variable(1)])
    design = sparse.hstack([arrays.design, np.ones((len(arrays.response), 1))], format="csr")
    weighted = design * arrays.precision[:, None]
    loss = cp.quad_form(x, cp.psd_wrap(design.T @ weighted)) / 2 - (arrays.response @ weighted) @ x
    loss += arrays.precision @ arrays.response**2 / 2
    ((factor, penalty),) = getattr(model.penalty, "parts", [(1.0, model.penalty)])
    each = (w * penalty.expression(u[n], problem.graphs[n]) for n, w in problem.weights.items())
    joint = model.joint(u, problem.graphs) if model.joint else 0.0
    return cp.Problem(cp.Minimize(loss + lam * (factor * sum(each) + joint)))


def peer_seconds(written: Any, solver: str, least: float, cap: float) -> float:
    """The solver's time at the loosest tolerance that matches `least`; infinite if none does."""
    for tolerance in 10.0 ** np.arange(-3, -10, -1):
        options = dict.fromkeys(_TOLERANCES[solver], tolerance) | {_LIMITS[solver]: cap}
        data, chain, inverse = written.get_problem_data(solver, solver_opts=options)
        started = time.process_time()
        raw = chain.solve_via_data(written, data, False, False, options)
        if (seconds := time.process_time() - started) > cap:
            break
        written.unpack_results(raw, chain, inverse)
        if written.objective.value <= least * (1 + EQUAL):
            return seconds
    return np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*TWINS, *NEW])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--cap", type=float, default=300)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in options.names:
        if name in TWINS:
            build, built_in, formula = TWINS[name]
            pair = build(built_in), build(tv.Custom(formula))
            rounds = [[timed(posed) for posed in pair] for _ in range(options.runs + 1)][1:]
            ratio = statistics.median(second[0] / first[0] for first, second in rounds)
            (seconds, _, first), (_, _, second) = rounds[-1]
            assert np.isclose(first.objective, second.objective, rtol=1e-7)
            print(f"{name}: built-in {seconds:.2g} s; formula {ratio:.2f} times, by {second.route}")
            continue
        posed = NEW[name]()
        whole, problem, solution = [timed(posed) for _ in range(1 + (name != "tgv"))][-1]
        seconds = statistics.median(solving_seconds(posed) for _ in range(options.runs))
        print(
            f"{name}: {seconds:.2g} s by {solution.route}; with compilation, to the default gap of "
            f"1e-8, {whole:.2g} s",
            flush=True,
        )
        written, cap = by_hand(posed, problem), options.cap
        for solver in ("SCS", "CLARABEL") if cap else ():
            own = peer_seconds(written, solver, solution.objective, cap)
            ratio = f"{own / seconds:.1f}" if own < np.inf else f"over {cap / seconds:.0f}"
            print(f"  {solver}: {ratio} times that", flush=True)


if __name__ == "__main__":
    main()
