"""A term's columns on any rows, from their levels and their numbers."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from tvmodel._types import Ints, Matrix, Sparse
from tvmodel.dsl.graphs import Graph


def term_matrix(
    graph: Graph, slopes: Sequence[str], codes: Mapping[str, Ints], numbers: Mapping[str, Matrix]
) -> Matrix:
    """A term's columns: the row-wise Kronecker product of its factors' and its `slopes`' own.

    A covariate's own are indicators of its `codes`, of which -1 is no level; or else its `numbers`.
    """
    factors = [
        indicators(codes[f.name], f.size) if f.name in codes else numbers[f.name]
        for f in graph.factors
        if f.name in codes or (f.name in numbers and f.name not in slopes)
    ]
    return functools.reduce(_row_products, [*factors, *(numbers[name] for name in slopes)])


def indicators(codes: Ints, size: int) -> Sparse:
    """A row for each code, with a one in its column."""
    known = codes >= 0
    entries = np.ones(known.sum()), codes[known], np.append(0, np.cumsum(known))
    return sparse.csr_array(entries, shape=(len(codes), size))


def _row_products(left: Matrix, right: Matrix) -> Matrix:
    if not sparse.issparse(left) and not sparse.issparse(right):
        return (left[:, :, None] * right[:, None, :]).reshape(
            len(left), left.shape[1] * right.shape[1]
        )
    left, right = sparse.csr_array(left), sparse.csr_array(right)
    counts = np.diff(left.indptr).astype(np.int64), np.diff(right.indptr).astype(np.int64)
    rows = np.repeat(np.arange(left.shape[0]), counts[0])
    repeats = counts[1][rows]
    first = np.repeat(np.arange(left.nnz), repeats)
    second = np.arange(len(first)) + (right.indptr[rows] - np.cumsum(repeats) + repeats)[first]
    columns = left.indices[first].astype(np.int64) * right.shape[1] + right.indices[second]
    entries = (
        left.data[first] * right.data[second],
        columns,
        np.append(0, np.cumsum(counts[0] * counts[1])),
    )
    return sparse.csr_array(entries, shape=(left.shape[0], left.shape[1] * right.shape[1]))
