"""The unpenalised refit of a solution, which keeps its ties and zeros and undoes its shrinkage."""

from __future__ import annotations

import numpy as np

from tvmodel._types import Sparse
from tvmodel.errors import TVModelError
from tvmodel.linalg.null_vectors import TooDense
from tvmodel.solvers.backends import exact_result
from tvmodel.solvers.duality.certificate import Certifier
from tvmodel.solvers.faces import faces, indicators
from tvmodel.solvers.groups import fused_labels
from tvmodel.solvers.options import Result
from tvmodel.solvers.restriction import restricted_minimiser
from tvmodel.solvers.separation import check_separation


def fused_bases(certifier: Certifier, lam: float, result: Result) -> list[Sparse]:
    """For each term, the directions that keep every row of its norms at zero that is at zero.

    If some penalty has no operator, they are the groups of equal values on the terms' graphs.
    """
    objective, u = certifier.original, result.coefficients
    if certifier.lacks_conjugate:
        labels = fused_labels(objective, u, lam, exact=False)
        is_zero = np.abs(u / objective.design.units) <= 1e-7 * objective.design.response_scale
        own = (np.where(is_zero, -1, labels)[c.nodes] for c in objective.design.components)
        return [(basis := indicators(labels))[:, basis.sum(axis=0) > 0] for labels in own]
    try:
        found = faces(certifier.objective, exact_result(certifier, lam, result), lam)
        return [face.basis(with_limits=False) for face in found]
    except TooDense:
        raise TVModelError(
            "This solution has too many knots to refit; take one at a larger λ."
        ) from None


def refit(certifier: Certifier, bases: list[Sparse], result: Result) -> Result:
    """The least loss along the `bases`, within the constraints."""
    objective = certifier.original
    if objective.likelihood is not None and objective.likelihood.open_sides.any():
        check_separation(objective, bases, "a refit has no penalty. Keep the penalised solution.")
    return restricted_minimiser(
        certifier.of(objective), bases, result.coefficients, constrained=True
    )
