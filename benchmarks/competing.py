"""Multinomial and Cox lasso paths beside adelie's, at equal accuracy.

    python -m benchmarks.competing --adelie PYTHON [NAME ...] [--excess 1e-6]

adelie needs an old NumPy, so PYTHON is that of an environment which has it. Both solve 50 values
of λ, from λ_max down to a twentieth of it, on one thread. Ours is asked for a certified gap of
`excess`. adelie gets the loosest tolerance at which each of its objectives is as near.

The Cox problems are the same. adelie's multinomial lasso groups each feature's classes, and ours
does not, so there each has its own λ_max and its own minimum.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import median_seconds

SHAPES = {
    "multinomial": (5_000, 100, 4),
    "multinomial-wide": (300, 2_000, 3),
    "multinomial-small": (500, 30, 3),
    "cox": (5_000, 200, 0),
    "cox-wide": (300, 2_000, 0),
    "cox-small": (500, 30, 0),
}
"""Rows, features, and classes."""

COUNT, DEPTH = 50, 0.05


def simulated(rows: int, width: int, classes: int) -> dict[str, np.ndarray]:
    """Features with a correlation of 0.3, of which ten matter for each class."""
    rng = np.random.default_rng(0)
    x = np.sqrt(0.7) * rng.normal(size=(rows, width)) + np.sqrt(0.3) * rng.normal(size=(rows, 1))
    slopes = np.zeros((width, classes or 1))
    for column in slopes.T:
        column[rng.choice(width, 10, replace=False)] = rng.normal(0, 0.6, 10)
    if classes:
        return {"x": x, "y": (x @ slopes + rng.gumbel(size=(rows, classes))).argmax(axis=1)}
    event, censoring = rng.exponential(np.exp(-x @ slopes[:, 0])), rng.exponential(2, rows)
    return {"x": x, "y": np.minimum(event, censoring), "event": 1.0 * (event <= censoring)}


def compiled(data: dict[str, np.ndarray]) -> Any:
    """The lasso as a `tvmodel.Problem`."""
    import pandas as pd

    import tvmodel as tv

    frame = pd.DataFrame(data["x"]).add_prefix("x")
    terms, event = tv.features("x", list(frame), None), "event" if "event" in data else None
    loss = tv.Cox() if event else tv.Multinomial()
    rows = frame.assign(**{name: own for name, own in data.items() if name != "x"})
    model = tv.Model(terms, penalty=tv.Lasso(), weights="equal", loss=loss)
    return model.compile(tv.observations(rows, value="y", event=event))


def as_peer(source: str, tolerance: float) -> None:
    """Print adelie's seconds, and its objectives. Its loss is a mean over the rows."""
    import adelie

    data, found = dict(np.load(source)), {}
    x, y = np.asfortranarray(data["x"]), data["y"]
    if "event" in data:
        glm = adelie.glm.cox(np.full(len(y), -1.0), y, data["event"], tie_method="breslow")
    else:
        glm = adelie.glm.multinomial(np.eye(y.max() + 1)[y])

    def solve() -> None:
        limits = {
            "lmda_path_size": COUNT,
            "min_ratio": DEPTH,
            "tol": tolerance,
            "irls_tol": tolerance,
        }
        found["path"] = adelie.solver.grpnet(
            x, glm, intercept="event" not in data, early_exit=False, progress_bar=False, **limits
        )

    seconds, path = median_seconds(solve, runs=3), found["path"]
    slopes = path.betas.toarray().reshape(len(path.lmdas), x.shape[1], -1)
    norms = np.sqrt(slopes.shape[2]) * np.linalg.norm(slopes, axis=2).sum(axis=1)
    etas = x @ slopes + path.intercepts.reshape(len(slopes), 1, -1)
    losses = [glm.loss(np.ascontiguousarray(eta.squeeze())) for eta in etas]
    print(seconds, *(losses + path.lmdas * norms))


def peer_seconds(python: str, data: dict[str, np.ndarray], excess: float) -> tuple[float, float]:
    """adelie's seconds at its default tolerance, and at the loosest that is within `excess`."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(source := Path(folder) / "data.npz", **data)

        def run(tolerance: float) -> np.ndarray:
            command = [python, "-m", "benchmarks.competing", "--peer", source, str(tolerance)]
            return np.array(subprocess.check_output(command, text=True).split(), dtype=float)

        least, runs = run(1e-14)[1:], (run(10.0**-digits) for digits in range(7, 14))
        default = found = next(runs)
        while (found[1:] / least - 1).max() > excess:
            found = next(runs)
    return default[0], found[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SHAPES))
    parser.add_argument("--adelie", required=True)
    parser.add_argument("--excess", type=float, default=1e-6)
    options = parser.parse_args()
    print("| Problem | Rows × features | Time | Over adelie's | Over adelie's at its defaults |")
    for name in options.names:
        data = simulated(*SHAPES[name])

        def path(problem: Any) -> None:
            lams = problem.lambda_max * np.geomspace(1, DEPTH, COUNT)
            problem.path(lams, gap_tolerance=options.excess)

        seconds = median_seconds(path, lambda data=data: (compiled(data),), runs=3)
        default, equal = peer_seconds(options.adelie, data, options.excess)
        shape = " × ".join(f"{size:,}" for size in data["x"].shape)
        ratios = f"{seconds / equal:.2f} | {seconds / default:.2f}"
        print(f"| {name} | {shape} | {seconds:.2f} s | {ratios} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--peer"]:
        as_peer(sys.argv[2], float(sys.argv[3]))
    else:
        main()
