"""`select` beside R's smurf, on that package's example: rents in Munich.

    python -m benchmarks.rent --rscript RSCRIPT

RSCRIPT is that of an R with the packages `smurf` and `catdata`. Both fit the same terms to 70% of
the flats, and take the largest λ within one standard error of the best under five-fold
cross-validation. smurf has the adaptive weights of its example. Times are CPU seconds.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import tvmodel as tv

ORDERED = ["year", "rooms", "quality", "size"]
BINARY = ["warm", "central", "tiles", "bathextra", "kitchen"]
PENALTIES = {"area": "gflasso"} | dict.fromkeys(ORDERED, "flasso") | dict.fromkeys(BINARY, "lasso")
FORMULA = " + ".join(f'p({name}, pen = "{penalty}")' for name, penalty in PENALTIES.items())

_EXPORT = 'data("rent", package = "catdata"); write.csv(rent, "rent.csv", row.names = FALSE)'
_FIT = f"""
rows <- read.csv("rows.csv")
for (name in setdiff(names(rows), c("rentm", "test"))) rows[[name]] <- factor(rows[[name]])
library(smurf)
set.seed(0)
seconds <- system.time(fit <- glmsmurf(
  rentm ~ {FORMULA}, gaussian(), rows[rows$test == 0, ],
  pen.weights = "glm.stand", lambda = "cv1se.mse"
))[["user.self"]]
new <- rows[rows$test == 1, ]
cat(seconds, mean((new$rentm - predict(fit, newdata = new, type = "response"))^2), fit$rank)
"""


def prepared(rent: pd.DataFrame) -> pd.DataFrame:
    """Decades, sizes in steps of 10 m², and one scale of quality, as in smurf's example."""
    rows = rent.assign(
        year=(rent["year"] // 10 * 10).astype(int),
        size=(rent["size"] // 10 * 10).clip(20, 130),
        quality=rent["good"] + 2 * rent["best"],
        test=(np.random.default_rng(0).random(len(rent)) < 0.3).astype(int),
    )
    return rows[["rentm", "test", *PENALTIES]]


def ours(rows: pd.DataFrame, fusion: str) -> list[float]:
    """The seconds, the held-out squared error, and the degrees of freedom."""
    terms = sum(map(tv.ordinal, ORDERED + BINARY), tv.nominal("area"))
    data, new = tv.observations(rows[rows["test"] == 0], value="rentm"), rows[rows["test"] == 1]
    started = time.process_time()
    problem = tv.Model(terms, penalty=tv.TV(0)).compile(data)
    solution = problem.select(rule="1se", fusion=fusion).solution
    seconds = time.process_time() - started
    return [seconds, float(((new["rentm"] - solution.predict(new)) ** 2).mean()), solution.df]


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", required=True)
    command = [parser.parse_args().rscript, "-e"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*command, _EXPORT], cwd=folder, check=True)
        rows = prepared(pd.read_csv(Path(folder) / "rent.csv"))
        rows.to_csv(Path(folder) / "rows.csv", index=False)
        printed = subprocess.check_output([*command, _FIT], cwd=folder, text=True)
    found = {"smurf": [float(own) for own in printed.split()[-3:]]}
    for fusion in ("convex", "adaptive"):
        found[fusion] = np.median([ours(rows, fusion) for _ in range(3)], axis=0).tolist()
    print("| | Seconds | Held-out squared error | df |")
    for name, numbers in found.items():
        print(f"| {name} | {' | '.join(f'{own:.4g}' for own in numbers)} |")


if __name__ == "__main__":
    main()
