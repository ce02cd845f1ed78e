"""A kernel gives the same digits whether it is interpreted or compiled."""

import importlib
import math

import numpy as np
import pytest
from scipy import sparse

import tvmodel as tv
from tests._runtime.modes import bits, compare_modes
from tests.posing import WEB, ab, denoising, regression, simulated
from tests.solvers.test_driver import NAMES, PROBLEMS, Y
from tvmodel._runtime import cache
from tvmodel._runtime.interpreter import interpret
from tvmodel._runtime.kernel import _must_compile, _patience, kernel
from tvmodel.compiler.networks import graph_network
from tvmodel.dsl.graphs import Graph
from tvmodel.linalg import cholesky, sums, supernodes
from tvmodel.linalg.csr import from_scipy
from tvmodel.program.columns import Columns
from tvmodel.statistics.dual_norms.multilevel import MultilevelNorm

TREE = tv.graph("a", [(i, (i - 1) // 2) for i in range(1, 60)], levels=range(60))


@kernel
def _on_floats(x, y):
    a, b = x[0], y[0]
    ratio = a
    ratio /= b
    extremes = min(a, b), max(a, b), (a > 0) + (b > 0)
    return ratio, a / b, a**2, a**3, math.sqrt(a), math.exp(a), math.log(a), extremes


@kernel
def _on_integers(unsigned, narrow, marks):
    total = 0
    for item in unsigned:
        total -= item
    wrapped, by_zero = np.uint32(narrow[0]) + 0, (total // narrow[1], total % narrow[1])
    widened = unsigned[0] + 1, narrow[0] * narrow[0], marks[0] + marks[0]
    return total, wrapped, by_zero, widened, np.uint64(3) + narrow[0]


def test_the_tests_run_compiled_code():
    assert _must_compile()


def test_floats_follow_numbas_rules_without_an_error_or_a_warning():
    odd = [0.0, -0.0, -1.0, 1e-200, 1e200, math.inf, -math.inf, math.nan]
    pairs = [(a, b) for a in odd for b in odd]
    for pair in [*pairs, *np.random.default_rng(0).normal(size=(5_000, 2))]:
        x, y = np.array(pair)[:, None]
        assert bits(interpret(_on_floats, x, y)) == bits(_on_floats(x, y)), pair


def test_narrow_integers_are_widened_and_casts_wrap():
    given = np.array([2**32 - 1, 5], np.uint32), np.array([-100, 0], np.int8), np.array([True])
    expected = -(2**32) - 4, 2**32 - 100, (0, 0), (2**32, 10_000, 2), -97
    assert interpret(_on_integers, *given) == _on_integers(*given) == expected


def test_an_error_points_to_the_kernels_own_line():
    with pytest.raises(IndexError) as caught:
        interpret(_on_floats, np.zeros(0), np.zeros(0))
    assert str(caught.traceback[-1].statement).strip() == "a, b = x[0], y[0]"


def _every_kernel():
    for path in cache.keyed_sources():
        name = ".".join(path.relative_to(cache.PACKAGE.parent).with_suffix("").parts)
        yield from (k for k in vars(importlib.import_module(name)).values() if type(k) is kernel)


def _small_jobs():
    for name in NAMES:
        PROBLEMS[name]().solve(1.0, name)
    times = tv.observations(
        {"a": [0, 1, 1, 2], "t": [1, 4, 2, 3], "e": [1] * 4}, value="t", event="e"
    )
    tv.Model(tv.ordinal("a"), loss=tv.Cox(), weights="equal").compile(times).solve(0.1)
    for covariate in (None, TREE):
        for alpha in (0.0, 0.1):
            denoising(Y, tv.TV(alpha), covariate).solve(1.0, "dynamic programming")
    regression(tv.ordinal("a") + tv.nominal("b"), tv.GroupLasso()).solve(1.0, "interior point")
    regression(tv.ordinal("a"), tv.TV() + tv.Increasing()).solve(0.1, "generalised cut pursuit")
    frame = simulated(lambda f: f["a"] < 3, rows=1_000, a=range(7), b=range(3), c=range(4))
    tv.Model(tv.graph("a", WEB) + tv.nominal("b") * tv.cyclic("c")).fit(ab(frame))
    regression(tv.nominal("a") + tv.nominal("b"), tv.GroupLasso()).solve(1.0)
    denoising(Y[:9], tv.TV(0), tv.cyclic("a"), weights={"a": 1.0}).solve(1.0, "ADMM")
    regression(tv.ordinal("a") + tv.nominal("b"), tv.TV(0)).solve(1.0)
    weeks = {"period": "week", "before": 1, "after": 2}
    tv.diagnose(tv.datasets.example3(), numerator="revenue", denominator="volume", **weeks)
    tv.diagnose({"t": range(9), "y": Y[:9]}, numerator="y", period="t")


def _jobs_that_are_usually_large(monkeypatch):
    monkeypatch.setattr(sums, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(supernodes, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(supernodes, "_LEAST_WORK", 0)
    places = np.arange(60) % 7
    sums.add_taken(np.zeros(60), sums.sums(places, Y), places)
    band = sparse.diags_array(
        [9.0, -1.0, -1.0, -2.0, -2.0], offsets=[0, 1, -1, 14, -14], shape=(200, 200)
    )
    for analyses in (None, cholesky.Analyses()):
        cholesky.Cholesky(from_scipy(band), np.ones(200), analyses).solve(np.ones(200))
    MultilevelNorm(graph_network(Graph("a", "chain", tuple(range(60))), 1.0, 1.0))
    columns = Columns.of([sparse.eye_array(60, format="csr"), Y[:, None]], True)
    columns.grouped_gram(np.arange(62) % 7, 7, np.ones(60))


def test_every_kernel_agrees_with_itself_on_every_route(monkeypatch):
    """A new kernel fails this until one of the jobs above reaches it."""
    met = compare_modes(monkeypatch)
    _small_jobs()
    _jobs_that_are_usually_large(monkeypatch)
    missed = {k for k in _every_kernel() if _patience(k)} - met.keys()
    assert {f"{k.__module__}.{k.__name__}" for k in missed} == set()
