"""Simulated KPI moves with known causes: Example 3, unchanged periods, and unevenly hit segments.

python -m benchmarks.uneven [--seeds 200]
"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

import tvmodel as tv
from benchmarks.scenarios import Where

EXAMPLE3 = tv.Model(
    (tv.nominal("os") + tv.nominal("device") + tv.nominal("product") + tv.cyclic("weekday")) ** 2
)


def example3(seed: int, growth: float = 0.4, level: float = 0.05) -> tv.Diagnosis:
    """The diagnosis of the simulated Example 3."""
    frame = tv.datasets.example3(growth=growth, seed=seed)
    return tv.diagnose(
        frame,
        EXAMPLE3,
        numerator="revenue",
        denominator="volume",
        period="week",
        before=1,
        after=2,
        level=level,
    )


def is_example3_right(seed: int) -> bool:
    """No rate effect, and Android's volume as the one cause."""
    return [(c.kind, dict(c.where)) for c in example3(seed).causes] == [
        ("mix", {"os": ("Android",)})
    ]


def is_quiet(seed: int) -> bool:
    """No cause when nothing changed."""
    return not example3(seed, growth=0).causes


def incident(seed: int) -> tuple[pd.DataFrame, Where]:
    """Error counts on four covariates with skewed traffic, and a segment whose rate has jumped.

    The segment names one to three covariates, and a fifth of the time two levels of one. On odd
    seeds the jump varies lognormally with the other covariates, and spares one level of one of
    them; on even seeds it is even.
    """
    rng = np.random.default_rng(seed)
    sizes = dict(zip("abcd", rng.integers(3, 9, 4).tolist(), strict=True))
    cells = pd.DataFrame(itertools.product(*map(range, sizes.values())), columns=list(sizes))
    shares = {name: rng.dirichlet(np.full(size, 1.5)) for name, size in sizes.items()}
    traffic = 10 ** rng.uniform(4.5, 5.5) * np.prod([shares[k][cells[k]] for k in sizes], axis=0)
    named = rng.choice(list(sizes), rng.integers(1, 4), replace=False).tolist()
    counts = {name: 1 + (place == 0 and rng.random() < 0.2) for place, name in enumerate(named)}
    where = {
        k: tuple(sorted(rng.choice(sizes[k], n, replace=False, p=shares[k]).tolist()))
        for k, n in counts.items()
    }
    inside = np.all([cells[k].isin(levels) for k, levels in where.items()], axis=0)

    def factor(names: set[str], spread: float) -> np.ndarray:
        return np.exp(sum(rng.normal(0, spread, sizes[k])[cells[k]] for k in sorted(names)))

    rate, jump = (
        0.02 * factor(set(sizes), 0.25),
        0.15 * factor(set(sizes) - set(named), 0.7 * (seed % 2)),
    )
    if seed % 2:
        spared = rng.choice(sorted(set(sizes) - set(named)))
        jump *= cells[spared].to_numpy() != rng.integers(sizes[spared])
    periods = []
    for minute in range(5):
        seen = rng.poisson(traffic)
        errors = rng.binomial(seen, np.minimum(rate + (minute == 4) * inside * jump, 0.9))
        periods.append(cells.assign(minute=minute, errors=errors, seen=seen)[seen > 0])
    return pd.concat(periods), where


def is_named(seed: int) -> bool:
    """The first cause is exactly the planted segment."""
    frame, where = incident(seed)
    model = tv.Model(sum(map(tv.nominal, "abcd")) ** 3)
    periods = {"period": "minute", "before": range(4), "after": 4}
    causes = tv.diagnose(frame, model, numerator="errors", denominator="seen", **periods).causes
    return bool(causes) and dict(causes[0].where) == where


def share(check: Callable[[int], bool], seeds: range) -> str:
    """How often a check holds."""
    return f"{np.mean([check(seed) for seed in seeds]):.1%}"


def main() -> None:
    """Print each share."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    seeds = range(parser.parse_args().seeds)
    print("Example 3, the one mix cause alone:", share(is_example3_right, seeds))
    print("Unchanged periods, no cause:", share(is_quiet, range(3 * len(seeds))))
    print("Even jump, first cause exact:", share(is_named, seeds[::2]))
    print("Uneven jump, first cause exact:", share(is_named, seeds[1::2]))


if __name__ == "__main__":
    main()
