"""Weighted least squares by the normal equations, on columns that need not be independent."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.linalg.cholesky import RIDGE, Cholesky, positive
from tvmodel.linalg.csr import from_scipy

_DEPENDENT = 1e-9
"""A column depends on earlier ones if they leave no more than this share of its squared norm."""
_LARGEST_DENSE = 200
_REFINEMENTS = 4


class LeastSquares:
    """A factored Gram matrix XᵀWX, which gives the coefficients for any moments XᵀWy.

    A dense one gets a Cholesky factor that skips dependent columns. A large sparse one gets a
    sparse factor with a small ridge, whose bias iterative refinement removes. Where columns are
    dependent, both give the solution of least norm, with each column scaled to unit length.
    """

    def __init__(self, gram: Floats | Sparse) -> None:
        small = sparse.issparse(gram) and gram.shape[0] <= _LARGEST_DENSE
        self._gram = sparse.csr_array(gram).toarray() if small else gram
        if sparse.issparse(self._gram):
            self._ridged = Cholesky(from_scipy(gram), RIDGE * positive(gram.diagonal()))
            return
        self.kept, self.whitener = _cholesky_inverse(self._gram)
        """Of a dense matrix: the independent columns, and the inverse of their Cholesky factor."""

    @staticmethod
    def of(columns: Floats | Sparse, weights: Floats) -> LeastSquares:
        """The regression on these dense or sparse columns, with a weight for each row."""
        return LeastSquares(columns.T @ (columns * weights[:, None]))

    def solve(self, moments: Floats) -> Floats:
        """The coefficients. `moments` is one vector, or a matrix with one in each row."""
        if sparse.issparse(self._gram):
            return np.apply_along_axis(self._refined, -1, moments)
        found = np.zeros(moments.shape)
        found[..., self.kept] = moments[..., self.kept] @ self.whitener.T @ self.whitener
        return found if len(self.kept) == len(self._gram) else self._shortest(found)

    def _refined(self, moments: Floats) -> Floats:
        found = np.zeros(len(moments))
        for _ in range(_REFINEMENTS):
            found += self._ridged.solve(moments - self._gram @ found)
        return found

    def _shortest(self, solution: Floats) -> Floats:
        """Project out the null space: each dependent column less its fit by the others."""
        gram, kept = self._gram, self.kept
        null = np.delete(np.eye(len(gram)), kept, axis=1)
        null[kept] = -self.whitener.T @ self.whitener @ np.delete(gram[kept], kept, axis=1)
        lengths = np.sqrt(positive(gram.diagonal().clip(0)))
        basis, scaled = np.linalg.qr(null * lengths[:, None])[0], solution * lengths
        return np.asarray((scaled - scaled @ basis @ basis.T) / lengths)


def _cholesky_inverse(gram: Floats) -> tuple[list[int], Floats]:
    """The columns that earlier ones do not span, and the inverse of their Cholesky factor."""
    from scipy.linalg import lapack

    if len(gram):
        factor, failed = lapack.dpotrf(gram, lower=True)
        if not failed and (factor.diagonal() ** 2 > _DEPENDENT * gram.diagonal()).all():
            return list(range(len(gram))), lapack.dtrtri(factor, lower=True)[0]
    kept: list[int] = []
    whitener = np.zeros_like(gram)
    for place in range(len(gram)):
        count = len(kept)
        overlap = whitener[:count, :count] @ gram[kept, place]
        residual = gram[place, place] - overlap @ overlap
        if residual > _DEPENDENT * gram[place, place]:
            whitener[count, :count] = -overlap @ whitener[:count, :count]
            whitener[count, count] = 1.0
            whitener[count] /= np.sqrt(residual)
            kept.append(place)
    return kept, whitener[: len(kept), : len(kept)]
