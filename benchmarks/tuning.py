"""What `select` finds when it tunes more than one λ, and whether its intervals hold.

python -m benchmarks.tuning [clusters noise cost intervals] [--first 0] [--seeds N]

"clusters" is the adjusted Rand index of the groups, where the levels form three clusters. "noise"
is how often any group is found where there is none. "cost" is the CPU time of `per_term` over that
of a plain `select`. "intervals" is the coverage after `holdout`, and the share of true nulls among
the jumps that are rejected at 5%.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Iterator
from statistics import median

import numpy as np
import pandas as pd
from scipy import special
from sklearn.metrics import adjusted_rand_score

import tvmodel as tv
from benchmarks.study import share

LOSSES = {
    "squared": tv.Squared(),
    "logistic": tv.Logistic(),
    "Poisson": tv.Poisson(),
    "gamma": tv.Gamma(),
}


def clustered(levels: int, step: float, seed: int) -> tuple[tv.Problem, np.ndarray]:
    """Levels of 20 rows with unit noise, at -step, 0 or +step; and each level's cluster."""
    rng = np.random.default_rng(seed)
    cluster, level = rng.permutation(levels) % 3, np.repeat(np.arange(levels), 20)
    rows = {"level": level, "y": step * (cluster[level] - 1) + rng.normal(size=len(level))}
    model = tv.Model(tv.nominal("level"), penalty=tv.TV(0))
    return model.compile(tv.observations(rows, value="y")), cluster


def rand_index(levels: int, criterion: str, fusion: str, seed: int) -> float:
    problem, cluster = clustered(levels, 1.5, seed)
    groups = problem.select(criterion, fusion=fusion).solution.groups["level"]
    return float(adjusted_rand_score(cluster, groups))


def finds_groups(levels: int, fusion: str, seed: int) -> bool:
    solution = clustered(levels, 0.0, seed)[0].select(fusion=fusion).solution
    return bool(solution.groups["level"].nunique() > 1)


def additive(terms: int, seed: int) -> tuple[tv.Problem, pd.DataFrame]:
    """One rough term, one with a step, and the rest noise; and new rows, with their "mean"."""
    rng = np.random.default_rng(seed)
    names = [f"x{k}" for k in range(terms)]
    rows = pd.DataFrame(rng.integers(30, size=(6000, terms)), columns=names)
    rows["mean"] = rng.normal(size=30)[rows["x0"]] + 0.5 * (rows["x1"] > 14)
    rows["y"] = rows["mean"] + rng.normal(size=len(rows))
    model = tv.Model(sum(map(tv.ordinal, names[1:]), tv.ordinal("x0")), penalty=tv.TV(0))
    return model.compile(tv.observations(rows[:3000], value="y")), rows[3000:]


def holdout_trial(loss: str, seed: int, each: int = 40) -> tuple[list[bool], list[bool]]:
    """Whether each group's interval covers, and whether each jump that is truly zero is rejected.

    A chain of 24 levels has one step. A group's truth is the link of its levels' mean response.
    """
    rng = np.random.default_rng(seed)
    eta, level = np.repeat([-0.5, 0.3], 12), np.repeat(np.arange(24), each)
    mean = LOSSES[loss].predict(eta)
    draw = {
        "squared": rng.normal,
        "logistic": lambda own: rng.binomial(1, own),
        "Poisson": rng.poisson,
        "gamma": lambda own: rng.gamma(2.0, own / 2),
    }
    link = {"squared": float, "logistic": special.logit}.get(loss, np.log)
    model = tv.Model(tv.ordinal("level"), penalty=tv.TV(0), loss=LOSSES[loss])
    data = tv.observations({"level": level, "y": draw[loss](mean[level])}, value="y")
    lams = (problem := model.compile(data)).lambda_max * np.geomspace(0.5, 0.02, 6)
    chosen = problem.select("aic", lams=lams, holdout=0.5, seed=seed)
    groups, jumps = chosen.to_frame("groups").set_index("group"), chosen.to_frame("jumps")
    truth = groups["levels"].map(lambda own: link(mean[list(own)].mean()))
    is_null = np.isclose(truth[jumps["group"]], truth[jumps["neighbour"]])
    covers = truth.between(groups["low"], groups["high"])
    return covers.tolist(), (jumps["p_value"][is_null] < 0.05).tolist()


def clusters(first: int, count: int | None) -> Iterator[str]:
    yield "| Levels | Criterion | convex | adaptive | concave | Its least |"
    seeds = range(first, first + (count or 5))
    for levels, criterion in [(50, "bic"), (150, "bic"), (500, "bic"), (50, "cv"), (150, "cv")]:
        each = [
            [rand_index(levels, criterion, fusion, seed) for seed in seeds]
            for fusion in ("convex", "adaptive", "concave")
        ]
        cells = " | ".join(f"{own:.2f}" for own in (*np.mean(each, axis=1), min(each[-1])))
        yield f"| {levels} | {criterion} | {cells} |"


def noise(first: int, count: int | None) -> Iterator[str]:
    seeds = range(first, first + (count or 100))
    for fusion in ("convex", "adaptive"):
        yield f"| {fusion} | {share([[finds_groups(20, fusion, seed) for seed in seeds]])} |"


def cost(first: int, count: int | None) -> Iterator[str]:
    yield "| Terms | Time over a plain select's | Error of the mean over its |"
    additive(2, first)[0].select()  # this loads the compiled code
    for terms in (2, 6, 12):
        ratios = []
        for seed in range(first, first + (count or 3)):
            both = []
            for per_term in (True, False):
                (problem, new), started = additive(terms, seed), time.process_time()
                solution = problem.select(per_term=per_term).solution
                seconds = time.process_time() - started
                both.append([seconds, np.mean((solution.predict(new) - new["mean"]) ** 2)])
            ratios.append(np.divide(*both))
        slower, error = map(median, zip(*ratios, strict=True))
        yield f"| {terms} | {slower:.1f} | {error:.2f} |"


def intervals(first: int, count: int | None) -> Iterator[str]:
    yield "| Loss | Coverage | False jumps |"
    for loss in LOSSES:
        trials = [holdout_trial(loss, seed) for seed in range(first, first + (count or 500))]
        covers, rejected = zip(*trials, strict=True)
        yield f"| {loss} | {share(covers)} | {share(rejected)} |"


def main() -> None:
    """Print the tables as Markdown."""
    studies = {study.__name__: study for study in (clusters, noise, cost, intervals)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seeds", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tv.TVModelWarning)
    for name in options.studies:
        for line in studies[name](options.first, options.seeds):
            print(line, flush=True)


if __name__ == "__main__":
    main()
