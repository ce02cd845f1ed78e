"""Write a solver on the problem's arrays, and have it checked."""

from typing import Any

import numpy as np

import tvmodel as tv
from tvmodel import testing


def textbook_admm(arrays: Any, lam: float, iterations: int = 5_000) -> np.ndarray:
    """Minimise ½ uᵀBu − bᵀu + λ‖Du‖₁, as in the paper's appendix."""
    gram, linear, operator = arrays.gram, arrays.linear, arrays.operator.toarray()
    rho = np.trace(gram) / (operator**2).sum()
    inverse = np.linalg.pinv(gram + rho * operator.T @ operator, 1e-12, hermitian=True)
    z = dual = np.zeros(len(operator))
    for _ in range(iterations):
        u = inverse @ (linear + operator.T @ (rho * z - dual))
        v = operator @ u + dual / rho
        z = np.sign(v) * np.maximum(np.abs(v) - lam / rho, 0)
        dual = rho * (v - z)
    return u


def hasty(arrays: Any, lam: float) -> np.ndarray:
    """The same, stopped far too early."""
    return textbook_admm(arrays, lam, iterations=5)


model = tv.Model(tv.ordinal("x1") + tv.nominal("x2") + tv.nominal("x3"))
problem = model.compile(
    tv.experiment(tv.datasets.example4(), outcome="y", arm="arm", control="control")
)
print(
    problem.verify(0.5, textbook_admm), problem.verify(0.5, hasty, references=["admm"]), sep="\n\n"
)

testing.check_solver(textbook_admm)
print("\ntextbook_admm passes the conformance problems.")
