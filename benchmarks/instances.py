"""The problems that are timed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import tvmodel as tv

_GRAPH_PEERS = ("osqp", "ecos", "clarabel", "plain ADMM", "cut pursuit")
_BALANCED = "cut pursuit, balanced"


@dataclass(frozen=True)
class Instance:
    """`count` values of λ fall geometrically from lambda_max to `lam`; or it alone.

    `baseline` names a plainer instance, which tvmodel solves in turn with this one.
    """

    build: Callable[[], tuple[tv.Model, Any]]
    lam: float
    count: int = 1
    peers: tuple[str, ...] = _GRAPH_PEERS
    peers_solve_one: bool = False
    baseline: str | None = None


def experiment_terms(kinds: str) -> tv.Terms:
    """Nominal (n), ordinal (o) and cyclic (c) covariates, to order 2."""
    declare = {"n": tv.nominal, "o": tv.ordinal, "c": tv.cyclic}
    return sum(declare[kind](f"x{place}") for place, kind in enumerate(kinds)) ** 2


def experiment_rows(
    kinds: str, sizes: list[int], rows: int, seed: int = 0
) -> tuple[tv.Terms, pd.DataFrame]:
    """Terms and rows. The shares of nominal levels fall as rank^−0.7."""
    rng, columns = np.random.default_rng(seed), {}
    for place, (kind, size) in enumerate(zip(kinds, sizes, strict=True)):
        shares = np.arange(1, size + 1) ** (-0.7 if kind == "n" else 0.0)
        columns[f"x{place}"] = rng.choice(size, rows, p=shares / shares.sum())
    frame, arm = pd.DataFrame(columns), np.arange(rows) % 2
    effect = -0.01 * frame["x0"].isin([1, 3, 5])
    if len(sizes) > 3:
        effect += 0.01 * (frame["x1"].isin([0, 2]) & (frame["x2"] >= 7))
        effect += 0.006 * (frame["x3"] >= 5)
    y = arm * effect + rng.normal(0, 0.1, rows)
    return experiment_terms(kinds), frame.assign(arm=arm, y=y)


MEDIUM = ("nnocn", [20, 12, 14, 7, 4], 800_000)
LARGE = ("nnocnn", [50, 20, 28, 7, 5, 2], 4_000_000)
WIDE = ("nn", [2_000, 20], 2_000_000)
MANY = ("nnocn" + "n" * 15, [20, 12, 14, 7] + [4] * 16, 10_000_000)


def _experiment(
    shape: tuple[str, list[int], int], penalty: tv.Penalty | None = None
) -> tuple[tv.Model, Any]:
    terms, frame = experiment_rows(*shape)
    return tv.Model(terms, penalty=penalty or tv.TV()), tv.experiment(
        frame, outcome="y", arm="arm", control=0
    )


def _small() -> tuple[tv.Model, Any]:
    model = tv.Model(sum(tv.nominal(f"x{i}") for i in range(1, 5)) ** 2)
    return model, tv.experiment(tv.datasets.example1(), outcome="y", arm="arm", control="control")


def _denoise(
    terms: tv.Terms, penalty: tv.Penalty, signal: np.ndarray, **columns: np.ndarray
) -> tuple[tv.Model, Any]:
    frame = pd.DataFrame(
        {**columns, "y": signal + np.random.default_rng(1).normal(size=len(signal))}
    )
    return tv.Model(terms, penalty=penalty, weights="equal"), tv.observations(frame, value="y")


def rectangles(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A picture on the unit square, with two rectangles of heights 1 and −0.7."""
    first = (abs(x - 0.3) < 0.15) & (abs(y - 0.35) < 0.2)
    return first - 0.7 * ((abs(x - 0.7) < 0.15) & (abs(y - 0.7) < 0.15))


def grid(side: int, penalty: tv.Penalty | None = None) -> tuple[tv.Model, Any]:
    """Two rectangles, of heights 1 and −0.7, in unit noise."""
    row, column = np.indices((side, side)).reshape(2, -1)
    terms = tv.ordinal("row") @ tv.ordinal("column")
    signal = rectangles(row / side, column / side)
    return _denoise(terms, penalty or tv.TV(0), signal, row=row, column=column)


def neighbours(count: int) -> tuple[tv.Model, Any]:
    """The same picture on random points, each joined to its nearest."""
    points = np.random.default_rng(0).random((count, 2))
    return _denoise(
        tv.nearest("node", points), tv.TV(0), rectangles(*points.T), node=np.arange(len(points))
    )


def network(count: int) -> tuple[tv.Model, Any]:
    """`neighbours` with five values at each point, which are multiples of the picture."""
    points = np.random.default_rng(0).random((count, 2))
    node, entry = np.indices((count, 5)).reshape(2, -1)
    signal = rectangles(*points.T)[node] * np.linspace(-1.5, 1.5, 5)[entry]
    terms = tv.nearest("node", points) @ tv.nominal("entry")
    return _denoise(terms, tv.NetworkLasso("entry"), signal, node=node, entry=entry)


def chain(length: int) -> tuple[tv.Model, Any]:
    """A step every thousand points, in unit noise."""
    steps = np.random.default_rng(0).normal(size=length // 1000).repeat(1000)
    return _denoise(tv.ordinal("x"), tv.TV(0), steps, x=np.arange(length))


def _varied_chain(alpha: float, weighted: bool) -> tuple[tv.Model, Any]:
    """`chain` with an ℓ₁ norm, or with lognormal precisions."""
    rng, length = np.random.default_rng(0), 1_000_000
    steps = rng.normal(size=length // 1000).repeat(1000)
    precision = rng.lognormal(size=length) if weighted else np.ones(length)
    y = steps + rng.normal(size=length) / np.sqrt(precision)
    frame = pd.DataFrame({"x": np.arange(length), "y": y, "w": precision})
    model = tv.Model(tv.ordinal("x"), penalty=tv.TV(alpha), weights="equal")
    return model, tv.observations(frame, value="y", weight="w")


def tree(size: int) -> tuple[tv.Model, Any]:
    """Each node hangs from a random earlier one. One edge in a thousand has a step."""
    rng, nodes = np.random.default_rng(0), np.arange(size)
    parents = (rng.random(size) * nodes).astype(int)
    signal = rng.normal(size=size) * (rng.random(size) < 1e-3)
    for node in range(1, size):
        signal[node] += signal[parents[node]]
    edges = pd.DataFrame({"a": nodes[1:], "b": parents[1:]})
    return _denoise(tv.graph("node", edges, range(size)), tv.TV(0), signal, node=nodes)


def _trend() -> tuple[tv.Model, Any]:
    rng, x = np.random.default_rng(0), np.arange(100_000)
    signal = np.interp(x, np.sort(rng.choice(x, 100)), 2 * rng.normal(size=100))
    return _denoise(tv.ordinal("x"), tv.TrendFilter(1), signal, x=x)


def _hinge() -> tuple[tv.Model, Any]:
    from benchmarks.random_problems import Hinge  # CVXPY would add to every other job's memory

    return grid(200, tv.TV(0.01) + 0.1 * Hinge())


def _huber(u: Any, graph: tv.Graph) -> Any:
    import cvxpy as cp

    return cp.sum(cp.huber(graph.incidence @ u, 0.1))


def _against_tv(penalty: tv.Penalty) -> Instance:
    return Instance(lambda: grid(200, penalty), 2.0, peers=(), baseline="grid-200")


def _against_chain(alpha: float, weighted: bool) -> Instance:
    return Instance(lambda: _varied_chain(alpha, weighted), 20.0, peers=(), baseline="chain")


def _incidence(graph: tv.Graph) -> Any:
    return graph.incidence


INSTANCES = {
    "small": Instance(_small, 0.7, 50),
    "medium": Instance(lambda: _experiment(MEDIUM), 0.8, 20),
    "large": Instance(lambda: _experiment(LARGE), 0.8, 20, peers_solve_one=True),
    "grid": Instance(lambda: grid(300), 2.0, peers=(*_GRAPH_PEERS, _BALANCED)),
    "grid-200": Instance(lambda: grid(200), 2.0, peers=()),
    "incidence": _against_tv(tv.Generalized(_incidence)),
    "bounds": _against_tv(tv.TV(0) + tv.Bounds(-0.5, 0.5)),
    "laplacian": _against_tv(tv.TV(0) + tv.Laplacian()),
    "increasing": _against_tv(tv.TV(0) + tv.Increasing()),
    "hinge": Instance(_hinge, 2.0, peers=("clarabel",)),
    "custom": Instance(lambda: grid(100, tv.Custom(_huber)), 2.0, peers=("clarabel, with CVXPY",)),
    "grid-1000": Instance(lambda: grid(1000), 2.0, peers=("cut pursuit", _BALANCED)),
    "neighbours": Instance(lambda: neighbours(200_000), 2.0, peers=("cut pursuit", _BALANCED)),
    "chain": Instance(lambda: chain(1_000_000), 20.0, peers=("cut pursuit", _BALANCED, "condat")),
    "chain-weighted": _against_chain(0.0, True),
    "chain-sparse": _against_chain(0.01, False),
    "chain-weighted-sparse": _against_chain(0.01, True),
    "tree": Instance(lambda: tree(1_000_000), 2.0, peers=("cut pursuit",), baseline="chain"),
    "trend": Instance(_trend, 5_000.0, peers=("osqp", "ecos", "clarabel")),
    "trend-grid": Instance(lambda: grid(200, tv.TrendFilter(1)), 5.0, peers=("clarabel",)),
    "isotropic": Instance(lambda: grid(200, tv.IsotropicTV()), 2.0, peers=("clarabel",)),
    "network": Instance(lambda: network(5_000), 2.0, peers=("clarabel",)),
    "group": Instance(
        lambda: _experiment(MEDIUM, tv.GroupLasso()), 0.8, 20, peers=("clarabel", "adelie")
    ),
}
