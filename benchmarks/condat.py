"""Condat's direct algorithm for a chain. Its package runs in an environment of its own.

python -m benchmarks.condat PROBLEM.npz TOLERANCE CAP ANSWER.npz
"""

import sys

import numpy as np
from condat_tv import tv_denoise

from benchmarks.timing import median_seconds


def main(source: str, cap: int, target: str) -> None:
    """Solve at each λ. The method is exact, and takes no tolerance."""
    posed, found = dict(np.load(source)), {}
    seconds = median_seconds(
        lambda: found.update(coefficients=[tv_denoise(posed["signal"], x) for x in posed["lams"]]),
        cap=cap,
    )
    np.savez(target, **found, seconds=seconds)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[3]), sys.argv[4])
