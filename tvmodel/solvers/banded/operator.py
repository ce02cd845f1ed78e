"""The penalty of a problem with one term, as one banded matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._types import Ints, Sparse
from tvmodel.linalg.banded import Band, band_of
from tvmodel.solvers.objective import Objective

_WORTH_COMPILING = 2_000
_WIDEST = 16


class BandedOperator(NamedTuple):
    """The penalty is ‖matrix @ u‖₁. Row i is row `order[i]` of the parts' stacked operators."""

    matrix: Sparse
    columns: Band
    order: Ints


def banded_operator(objective: Objective) -> BandedOperator | None:
    """The operator, if it is banded and large enough to repay compilation, and the loss separable.

    That takes one term with data at every node, which can stand in for any intercept.
    """
    return objective.from_penalties(_stacked) if _suits(objective) else None


def _suits(objective: Objective) -> bool:
    design = objective.design
    return (
        len(design.components) == 1
        and design.size >= _WORTH_COMPILING
        and {part.kind for _, _, part in objective.parts(total_variation=False)} == {"l1"}
        and bool(objective.loss.diagonal.all())
        and (not design.intercept or bool(objective.shift_invariant_terms))
    )


def _stacked(objective: Objective) -> BandedOperator | None:
    blocks = [weight * part.scale * part.matrix for _, weight, part in objective.parts()]
    matrix = sparse.vstack(blocks, format="csr")
    if not matrix.nnz:
        return None
    order = np.argsort(matrix.indices[matrix.indptr[:-1]], kind="stable")
    matrix = matrix[order]
    columns = band_of(matrix.T, _WIDEST)
    return None if columns is None else BandedOperator(matrix, columns, order)
