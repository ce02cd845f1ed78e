"""The penalty of a problem with one term, as one banded matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Ints, Sparse
from tvmodel.linalg.banded import Band, band_of
from tvmodel.program.blocks import Block
from tvmodel.program.functions.cones import Slopes
from tvmodel.program.program import Program

_WIDEST = 16


class BandedOperator(NamedTuple):
    """The penalty is ‖matrix @ u‖₁. Row i is the block's row `order[i]`, times `weights[i]`."""

    matrix: Sparse
    columns: Band
    order: Ints
    weights: Floats


def banded_operator(program: Program) -> BandedOperator | None:
    """That of a program of one term, with data at every node, which stands in for any intercept."""
    if len(program.blocks) != 1 or not program.fit.quadratic.diagonal.all():
        return None
    if program.design.intercept and not program.free_runs:
        return None
    return program.blocks[0].derived(_in_a_band)


def _in_a_band(block: Block) -> BandedOperator | None:
    if block.network is not None and len(block.network.strengths):
        return None
    own = block.listed
    if not own.function.is_norm or not isinstance(cone := own.function.cone, Slopes):
        return None
    order = np.argsort(own.matrix.indices[own.matrix.indptr[:-1]], kind="stable")
    matrix = sparse.csr_array(own.matrix[order])
    matrix.data *= cone.high[order].repeat(np.diff(matrix.indptr))
    columns = band_of(matrix.T, _WIDEST)
    return None if columns is None else BandedOperator(matrix, columns, order, cone.high[order])
