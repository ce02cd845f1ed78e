"""The cut-pursuit peer. It is GPL and needs an old NumPy, so it runs in an environment of its own.

python cut_pursuit.py PROBLEM.npz TOLERANCE ANSWER.npz
"""

import sys
import time

import numpy as np
from pycut_pursuit.cp_d1_ql1b import cp_d1_ql1b


def main(source: str, tolerance: float, target: str) -> None:
    """Solve at each λ, and save the coefficients and the time."""
    posed = dict(np.load(source))
    design = np.asfortranarray(posed["design"]) if posed["design"].size else 1.0
    found, started = [], time.perf_counter()
    for lam in posed["lams"]:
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
        )
        found.append(values[group])
    np.savez(target, coefficients=found, seconds=time.perf_counter() - started)


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), sys.argv[3])
