"""What `compile` and `lambda_max` cost in solves, and what a penalty costs as a user's operator.

python -m benchmarks.set_up [INSTANCE ...] [--rounds N]

Weights are balanced, as by default. The solve is at the middle of the default path. Each ratio is
the median of the rounds' ratios, after one round that loads the code.
"""

from __future__ import annotations

import argparse
import math
import time
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from scipy import sparse

import tvmodel as tv
from benchmarks import instances


def _differences(size: int, gaps: Any = 1.0) -> Any:
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size), format="csr")
    slopes = sparse.csr_array(steps / (gaps * np.ones((size - 1, 1))))
    return slopes[1:] - slopes[:-1]


def _uneven(graph: tv.Graph) -> Any:
    gaps = np.random.default_rng(0).uniform(0.5, 1.5, (graph.size - 1, 1))
    return _differences(graph.size, gaps)


def _along_each_axis(graph: tv.Graph) -> Any:
    (down, across), eye = graph.shape, sparse.eye_array
    return sparse.vstack(
        [sparse.kron(_differences(down), eye(across)), sparse.kron(eye(down), _differences(across))]
    )


_GRID, _CHAIN = partial(instances.grid, 100), partial(instances.chain, 10_000)
INSTANCES = {
    "trend-1": (_GRID, tv.TrendFilter(1)),
    "trend-2": (_GRID, tv.TrendFilter(2)),
    "oscar": (partial(instances.neighbours, 20_000), tv.GraphOscar()),
    "generalized-chain": (_CHAIN, tv.Generalized(_uneven)),
    "generalized-grid": (_GRID, tv.Generalized(_along_each_axis)),
    "trend+lasso": (_GRID, tv.TrendFilter(1) + tv.Lasso()),
    "tv+group": (_GRID, tv.TV(0) + tv.GroupLasso()),
    "trend+increasing": (_GRID, tv.TrendFilter(1) + tv.Increasing()),
    "tv+increasing": (_GRID, tv.TV(0) + tv.Increasing()),
    "isotropic": (_GRID, tv.IsotropicTV()),
    "network": (partial(instances.network, 2_000), tv.NetworkLasso("entry")),
    "tv": (partial(instances.grid, 300), tv.TV(0)),
}


def in_solves(model: tv.Model, data: Any) -> tuple[float, float]:
    """The seconds for `compile` and `lambda_max`, and those for a solve."""
    started = time.perf_counter()
    problem = model.compile(data)
    lam, ready = math.sqrt(0.5 * problem.lambda_max), time.perf_counter()
    problem.solve(lam)
    return ready - started, time.perf_counter() - ready


def as_operator(terms: tv.Terms, data: Any) -> tuple[float, ...]:
    """The seconds to compile with equal weights and solve: an incidence operator, then `TV`."""
    seconds = []
    for penalty in (tv.Generalized(lambda graph: graph.incidence), tv.TV(0)):
        started = time.perf_counter()
        tv.Model(terms, penalty=penalty, weights="equal").compile(data).solve(2.0)
        seconds.append(time.perf_counter() - started)
    return tuple(seconds)


def main() -> None:
    """Print the table as Markdown."""
    names = ["incidence", *INSTANCES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", nargs="*", metavar="INSTANCE", help=", ".join(names))
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print("| Instance | Time | Against | Ratio |\n" + "|---" * 4 + "|")
    for name in options.instances or names:
        if name == "incidence":
            model, data = instances.grid(200)
            run, against = partial(as_operator, model.terms, data), "`TV`"
        else:
            build, penalty = INSTANCES[name]
            model, data = build()
            run, against = partial(in_solves, tv.Model(model.terms, penalty=penalty), data), "solve"
        laps = [run() for _ in range(options.rounds + 1)][1:]
        own, other = map(median, zip(*laps, strict=True))
        ratio = median(first / second for first, second in laps)
        print(f"| `{name}` | {own:.3g} s | {against}, {other:.3g} s | {ratio:.3g} |", flush=True)


if __name__ == "__main__":
    main()
