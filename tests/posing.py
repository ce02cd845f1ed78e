"""Short ways to pose small problems in tests."""

import importlib.util

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvmodel as tv

ECOS = pytest.param(
    "ecos",
    marks=pytest.mark.skipif(not importlib.util.find_spec("ecos"), reason="ecos is not installed"),
)
SOLVERS = ["admm", "osqp", ECOS, "clarabel"]
WEB = [(0, 1, 2.0), (1, 2, 0.5), (0, 2, 1.0), (2, 3, 1.5), (3, 4, 0.7), (4, 1, 0.3), (5, 6, 2.5)]
TOPOLOGIES = {
    "chain": tv.ordinal("a"),
    "cycle": tv.cyclic("a"),
    "complete": tv.nominal("a"),
    "weighted": tv.graph("a", WEB, levels=range(9)),
    "product": tv.ordinal("a") @ tv.nominal("b"),
}


def denoising(y, penalty, covariate=None, **model):
    """½‖y − u‖² + λ·penalty(u), on a chain unless another covariate named "a" is given."""
    frame = pd.DataFrame({"a": range(len(y)), "y": y})
    model = {"weights": "equal", "intercept": False, **model}
    terms = tv.ordinal("a") if covariate is None else covariate
    return tv.Model(terms, penalty=penalty, **model).compile(tv.observations(frame, value="y"))


def noisy_frame(seed=0, rows=150):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.integers(9, size=rows), "b": rng.integers(3, size=rows)})
    y = (frame["a"] > 4) + 0.5 * (frame["b"] == 1) - 0.1 * frame["a"] + rng.normal(size=rows) / 2
    return frame.assign(y=y, w=rng.uniform(0.5, 2, rows))


def regression(terms, penalty=None, frame=None, **model):
    data = tv.observations(noisy_frame() if frame is None else frame, value="y", weight="w")
    return tv.Model(terms, penalty=penalty or tv.TV(), **{"weights": "equal", **model}).compile(
        data
    )


def ab(frame, **options):
    return tv.experiment(frame, **{"outcome": "y", "arm": "arm", "control": "control", **options})


def simulated(effect, seed=0, rows=8000, noise=1.0, **levels):
    """An experiment with covariates drawn from `levels`, and `effect(frame)` in treatment."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {name: np.array(own)[rng.integers(len(own), size=rows)] for name, own in levels.items()}
    )
    treated = np.arange(rows) % 2 == 1
    y = noise * rng.normal(size=rows) + treated * effect(frame)
    return frame.assign(y=y, arm=np.where(treated, "treatment", "control"))


def wheres(fit):
    return [dict(effect.where) for effect in fit.effects]


LOSSES = [tv.Logistic(), tv.Poisson(), tv.Gamma(), tv.Huber(0.3), tv.Quantile(0.3)]


def rows_for(loss, seed=0, rows=150):
    """`noisy_frame` with a y in the loss's domain, an offset o, and numeric columns x and z."""
    frame, rng = noisy_frame(seed, rows), np.random.default_rng([seed, 1])
    frame = frame.assign(
        o=rng.normal(size=rows) / 3, x=rng.normal(2, 1, rows), z=rng.normal(size=rows)
    )
    eta = 2 * frame["y"] + frame["o"] + 0.3 * frame["x"] - 1
    draw = {
        tv.Logistic: lambda: rng.binomial(1, 1 / (1 + np.exp(-eta))),
        tv.Poisson: lambda: rng.poisson(np.exp(eta)),
        tv.Gamma: lambda: rng.gamma(3, np.exp(eta) / 3),
    }
    return frame.assign(y=draw.get(type(loss), lambda: eta)())


def glm(terms, loss, penalty=None, frame=None, offset="o", **model):
    frame = rows_for(loss) if frame is None else frame
    data = tv.observations(frame, value="y", weight="w", offset=offset)
    model = {"weights": "equal", "penalty": penalty or tv.TV(), **model}
    return tv.Model(terms, loss=loss, **model).compile(data)


class PrimalDual(tv.Solver):
    """Chambolle and Pock's method, which takes the loss and each block by its prox."""

    def __init__(self, duals=True):
        self.duals = duals

    def steps(self, program, lam, x):
        maps = [program.design, *(block.operator for block in program.blocks)]
        proxes = [program.loss.prox]
        proxes += [lambda z, t, block=block: block.prox(z, lam * t) for block in program.blocks]
        v = np.cos(np.arange(program.size))
        for _ in range(30):
            v = sum(m.T @ (m @ v) for m in maps) / np.linalg.norm(v)
        step, ys = 0.95 / np.linalg.norm(v) ** 0.5, [np.zeros(m.shape[0]) for m in maps]
        while True:
            before, x = x, x - step * sum(m.T @ y for m, y in zip(maps, ys, strict=True))
            vs = [y + step * (m @ (2 * x - before)) for m, y in zip(maps, ys, strict=True)]
            ys = [v - step * prox(v / step, 1 / step) for v, prox in zip(vs, proxes, strict=True)]
            yield (x, ys[1:]) if self.duals else x


def on_levels(count, terms, loss=None, seed=0, **options):
    """Uneven counts of a nominal `level`, some of them zero, beside covariates of other kinds."""
    rng, rows = np.random.default_rng(seed), 6 * count
    level = (count * rng.random(rows) ** 2).astype(int)
    frame = {"level": level, "state": level % 9, "item": rng.integers(count // 2, size=rows)}
    frame |= {"o": rng.integers(12, size=rows), "x": rng.normal(size=rows)}
    eta = rng.normal(size=count)[level] + (frame["o"] > 5) + 0.5 * frame["x"]
    is_count = isinstance(loss, tv.Poisson)
    frame["y"] = rng.poisson(np.exp(eta / 2)) if is_count else eta + rng.normal(0, 0.5, rows)
    model = tv.Model(terms, loss=loss or tv.Squared(), **options)
    return model.compile(tv.observations(frame, value="y"))


def _largest_of_both_signs(u, graph):
    return cp.sum(cp.maximum(cp.diff(u), -cp.diff(u)))


UNREAD_TV = tv.Custom(_largest_of_both_signs)
"""Total variation on a chain, in a form that only Clarabel takes."""
