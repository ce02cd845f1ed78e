"""The group-lasso peer, adelie. It needs an old NumPy, so it runs in an environment of its own.

python -m benchmarks.adelie PROBLEM.npz TOLERANCE CAP ANSWER.npz
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import median_seconds


def pose(problem: Any, lams: list[float], folder: Path, threads: int) -> Path:
    """Save a `tvmodel.Problem` as a regression on a square factor of its centred Gram matrix.

    At a tight tolerance adelie is quicker on that than on the cells or on the Gram matrix itself.
    """
    arrays, target = problem.arrays, folder / "posed.npz"
    values, vectors = np.linalg.eigh(arrays.gram)
    kept = values > 1e-10 * values[-1]
    np.savez(
        target,
        design=(vectors[:, kept] * np.sqrt(values[kept])).T,
        response=arrays.linear @ vectors[:, kept] / np.sqrt(values[kept]),
        groups=[nodes.start for nodes in arrays.slices.values()],
        weights=list(problem.weights.values()),
        lams=lams,
        threads=threads,
    )
    return target


def main(source: str, tolerance: float, cap: int, target: str) -> None:
    """Solve the path in one call. adelie's loss is a mean over the rows, so λ is divided too.

    Threads can slow it on so small a problem, so its time is the better of with and without them.
    """
    import adelie

    posed, found = dict(np.load(source)), {}
    design = np.asfortranarray(posed["design"])

    def solve(threads: int) -> None:
        found["path"] = adelie.solver.grpnet(
            adelie.matrix.dense(design, n_threads=threads),
            adelie.glm.gaussian(posed["response"]),
            groups=posed["groups"],
            penalty=posed["weights"],
            lmda_path=posed["lams"] / len(design),
            tol=tolerance,
            intercept=False,
            early_exit=False,
            n_threads=threads,
            progress_bar=False,
        )

    seconds = min(
        median_seconds(solve, lambda count=count: (count,), cap)
        for count in {1, int(posed["threads"])}
    )
    np.savez(target, coefficients=found["path"].betas.toarray(), seconds=seconds)


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]), sys.argv[4])
