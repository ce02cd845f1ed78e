"""The unpenalised refit of a solution, which keeps its ties and zeros and undoes its shrinkage."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tvmodel._types import Sparse
from tvmodel.errors import TVModelError
from tvmodel.linalg.null_vectors import TooDense
from tvmodel.solvers.run import Result
from tvmodel.solving.certifier import Certifier
from tvmodel.statistics.faces import faces, indicators
from tvmodel.statistics.groups import fused_labels
from tvmodel.statistics.restriction import constraints_along, restricted_minimiser
from tvmodel.statistics.separation import check_separation


def fused_basis(certifier: Certifier, lam: float, result: Result) -> Sparse:
    """The directions that keep every row of the norms at zero that is at zero.

    If some penalty has no operator, they are the groups of equal values on the terms' graphs.
    """
    objective, found = certifier.original, None
    if objective.compact.has_conjugate:
        found = faces(certifier.objective, certifier.with_dual_point(result, lam), lam)
    if found is None:
        u, scale = result.x[: objective.design.width], objective.quadratic.response_scale
        labels = fused_labels(objective, u, lam, exact=False)
        is_zero = np.abs(u / objective.design.units) <= 1e-7 * scale
        own = (np.where(is_zero, -1, labels)[c.nodes] for c in objective.components)
        basis = sparse.block_diag([indicators(labels) for labels in own], format="csr")
        return basis[:, basis.sum(axis=0) > 0]
    try:
        return found.basis(with_limits=False)
    except TooDense:
        raise TVModelError(
            "This solution has too many knots to refit; take one at a larger λ."
        ) from None


def refit(certifier: Certifier, basis: Sparse, result: Result) -> Result:
    """The least loss along the `basis`, within the constraints."""
    objective = certifier.original
    if objective.loss.can_separate:
        check_separation(objective, basis, "a refit has no penalty. Keep the penalised solution.")
    start = result.x[: objective.design.width]
    return restricted_minimiser(objective, basis, start, constraints_along(objective, basis))
