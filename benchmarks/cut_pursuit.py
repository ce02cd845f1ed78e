"""The cut-pursuit peer. It is GPL and needs an old NumPy, so it runs in an environment of its own.

python -m benchmarks.cut_pursuit NAME PROBLEM.npz TOLERANCE CAP ANSWER.npz
"""

import sys

import numpy as np
from pycut_pursuit.cp_d1_ql1b import cp_d1_ql1b

from benchmarks.timing import median_seconds


def main(name: str, source: str, tolerance: float, cap: int, target: str) -> None:
    """Solve at each λ; it takes no warm start. "Balanced" splits are quicker, but not optimal."""
    posed, found = dict(np.load(source)), {}
    design = np.asfortranarray(posed["design"]) if posed["design"].size else 1.0

    def solve(lam: float) -> np.ndarray:
        group, values = cp_d1_ql1b(
            posed["response"],
            design,
            posed["first_edge"],
            posed["neighbours"],
            edge_weights=lam * posed["capacities"],
            l1_weights=lam * posed["sparsity"] if posed["sparsity"].any() else None,
            cp_dif_tol=tolerance,
            cp_it_max=100,
            pfdr_rho=1.5,
            verbose=0,
            Gram_if_square=False,
            balance_parallel_split="balanced" in name,
        )
        return values[group]

    seconds = median_seconds(
        lambda: found.update(coefficients=list(map(solve, posed["lams"]))), cap=cap
    )
    np.savez(target, **found, seconds=seconds)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]), int(sys.argv[4]), sys.argv[5])
