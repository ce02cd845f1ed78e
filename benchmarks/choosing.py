"""The time of a five-fold `select`, as a multiple of that of one path over the same values of λ.

python -m benchmarks.choosing [--rounds N]

`select` includes reading the rows again, making the folds, and the last solve on all the data.
"""

from __future__ import annotations

import argparse
import time
import warnings
from statistics import median

import tvmodel as tv
from benchmarks import instances, regressions

INSTANCES = {
    "A chain of 100,000": lambda: instances.chain(100_000),
    "A grid of 100 × 100": lambda: instances.grid(100),
    "The same, Poisson": lambda: regressions.picture(100, tv.Poisson()),
    "Fused-lasso regression, 300 × 1,500": lambda: regressions.signal_regression(300, 1_500),
    "`medium`, squared loss": lambda: regressions.medium(tv.Squared(), tv.TV()),
    "`medium`, logistic": lambda: regressions.medium(tv.Logistic(), tv.TV()),
}


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    warnings.simplefilter("ignore", tv.TVModelWarning)
    print("| Instance | Values of λ | A path | `select` | Ratio |\n" + "|---" * 5 + "|")
    for name, build in INSTANCES.items():
        model, data = build()
        lams, pairs = model.compile(data).select().to_frame()["lam"].tolist(), []
        for _ in range(rounds):
            first, second = model.compile(data), model.compile(data)
            started = time.perf_counter()
            first.path(lams)
            between = time.perf_counter()
            second.select(lams=lams)
            pairs.append((between - started, time.perf_counter() - between))
        path, select = map(median, zip(*pairs, strict=True))
        ratio = median(b / a for a, b in pairs)
        print(f"| {name} | {len(lams)} | {path:.3g} s | {select:.3g} s | {ratio:.1f} |", flush=True)


if __name__ == "__main__":
    main()
