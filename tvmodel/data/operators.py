"""A user's linear operator, checked; as a matrix if that is cheap, or else by its products."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import cached
from tvmodel._types import Floats, Ints, Matrix
from tvmodel.errors import TVModelError, counted
from tvmodel.limits import check_memory
from tvmodel.program.columns import Columns
from tvmodel.program.design import Design, with_ones
from tvmodel.program.mapped import LinearMap, Mapped

_LONGEST_SIDE, _MOST_ENTRIES = 2_500, 20_000_000
"""Up to this shorter side and size, an operator is formed: exact methods then take seconds."""

_MOST_PRODUCTS = 10_000_000
"""A sparse matrix is used by its products alone if its Gram matrix would take more than these."""

_ADJOINT_ERROR = 1e-5
"""The most by which the two sides of the dot test may differ. It allows for single precision."""


@dataclass(frozen=True, eq=False)
class Operator(LinearMap):
    """The `rows` of `source`, which has this `shape`. That is a matrix, or has `matvec`."""

    source: Any
    shape: tuple[int, int]
    rows: Ints | slice
    is_matrix_free: bool

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.shape[1]

    @property
    def gain(self) -> float:
        return self._gain

    @cached
    def _gain(self) -> float:
        vector = 1 + np.cos(np.arange(self.width) ** 2.0)
        for _ in range(2):  # of the power iteration
            vector = self.adjoint(self.times(vector / (np.linalg.norm(vector) or 1.0)))
        return float(np.sqrt(np.linalg.norm(vector))) or 1.0

    def part(self, rows: Ints) -> Operator:
        """Some of its rows."""
        return replace(self, rows=np.arange(self.shape[0])[self.rows][rows])

    def times(self, values: Matrix) -> Matrix:
        if values.ndim == 1:
            return _product(self.source, "matvec", values, self.shape[0])[self.rows]
        check_memory(8.0 * self.shape[0] * values.shape[1])
        columns, found = sparse.csc_array(values), np.zeros((self._height, values.shape[1]))
        for k in np.flatnonzero(np.diff(columns.indptr)):
            found[:, k] = self.times(columns[:, [k]].toarray().ravel())
        return found

    def adjoint(self, values: Floats) -> Floats:
        if not isinstance(self.rows, slice):
            values = np.bincount(self.rows, values, self.shape[0]).astype(float)
        return _product(self.source, "rmatvec", values, self.width)

    def squares(self, weights: Floats) -> Floats:
        """Their mean, from one random probe."""
        probe = np.random.default_rng(0).choice([-1.0, 1.0], len(weights)) * np.sqrt(weights)
        return np.full(self.width, np.mean(self.adjoint(probe) ** 2))

    def on(self, design: Design) -> Design:
        mapped = Mapped(design, self, self._height)
        if self.is_matrix_free:
            return mapped
        columns = self.source[self.rows] @ with_ones(design.matrix, design.intercept)
        return replace(Columns.of([columns], intercept=False), bounds=mapped.bounds)

    @property
    def _height(self) -> int:
        return self.shape[0] if isinstance(self.rows, slice) else len(self.rows)


def operator_of(given: Any, height: int) -> Operator:
    """The operator of so many values."""
    if not hasattr(given, "matvec") and not hasattr(given, "rmatvec"):
        matrix = _matrix(given)
        _check_height(matrix.shape, height)
        counts = np.diff(matrix.indptr) if sparse.issparse(matrix) else np.zeros(1)
        is_costly = counts @ (1.0 * counts) > _MOST_PRODUCTS and not _is_small(matrix.shape)
        return Operator(matrix, matrix.shape, slice(None), bool(is_costly))
    for method in ("matvec", "rmatvec"):
        if not callable(getattr(given, method, None)):
            raise TVModelError(f"The operator has no method {method}; it needs matvec and rmatvec.")
    if (shape := getattr(given, "shape", None)) is None:
        shape = height, len(_product(given, "rmatvec", np.zeros(height), None))
    _check_height(shape, height)
    operator = Operator(given, (height, int(shape[1])), slice(None), True)
    _check_adjoint(operator)
    return Operator(_formed(operator), shape, slice(None), False) if _is_small(shape) else operator


def _is_small(shape: tuple[int, int]) -> bool:
    return min(shape) <= _LONGEST_SIDE and shape[0] * shape[1] <= _MOST_ENTRIES


def _matrix(given: Any) -> Matrix:
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        is_sparse = sparse.issparse(given)
        matrix = (
            sparse.csr_array(given, dtype=float, copy=True) if is_sparse else np.array(given, float)
        )
    except (TypeError, ValueError) as error:
        raise TVModelError(
            f"The operator is not a real matrix, and has no matvec and rmatvec: {error}."
        ) from None
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise TVModelError("The operator holds a value that is not finite.")
    return matrix


def _check_height(shape: tuple[int, ...], height: int) -> None:
    if len(shape) != 2 or shape[0] != height or not shape[1]:
        raise TVModelError(
            f"The operator has the shape {tuple(map(int, shape))}; it needs a row for each of the "
            f"{counted(height, 'value')}, and a column for each entry of the signal."
        )


def _product(source: Any, method: str, vector: Floats, size: int | None) -> Floats:
    """A new array, whatever the user's method does with its argument or its result."""
    if sparse.issparse(source):
        return np.asarray(source @ vector if method == "matvec" else vector @ source)
    try:
        found = np.array(getattr(source, method)(vector.copy())).ravel()
    except (NotImplementedError, TypeError, ValueError) as error:
        raise TVModelError(
            f"The operator's {method} failed on a vector of {len(vector):,} numbers: {error}"
        ) from error
    if np.iscomplexobj(found) and np.abs(found.imag).max() > 1e-9 * np.abs(found).max():
        raise TVModelError(
            f"The operator's {method} gave complex numbers; stack the real and imaginary parts."
        )
    if size not in (None, len(found)):
        raise TVModelError(
            f"The operator's {method} gave {len(found):,} numbers, and not {size:,}."
        )
    return found.real.astype(float, copy=False)


def _check_adjoint(operator: Operator) -> None:
    """The dot test, ⟨Ax, y⟩ = ⟨x, Aᵀy⟩, on random vectors. A map that is not linear fails too."""
    rng = np.random.default_rng(0)
    for _ in range(3):
        x, y = rng.standard_normal(operator.width), rng.standard_normal(operator.shape[0])
        forward, back = operator.times(x) * y, x * operator.adjoint(y)
        if not (np.isfinite(forward).all() and np.isfinite(back).all()):
            raise TVModelError("The operator gave a number that is not finite.")
        if abs(forward.sum() - back.sum()) > _ADJOINT_ERROR * np.linalg.norm(forward):
            raise TVModelError(
                "The operator's rmatvec is not the adjoint of its matvec: on random vectors, "
                f"y·matvec(x) is {forward.sum():.6g} but x·rmatvec(y) is {back.sum():.6g}. Both "
                "must be linear; for a convolution, flip the kernel and check the edges."
            )


def _formed(operator: Operator) -> Matrix:
    """The matrix, from a product for each row or for each column."""
    height, width = operator.shape
    product = operator.adjoint if height < width else operator.times
    lines = np.array([product(unit) for unit in np.eye(min(height, width))])
    lines[np.abs(lines) < 1e-15 * np.abs(lines).max()] = 0.0  # an FFT's rounding errors
    matrix = lines if height < width else lines.T
    return sparse.csr_array(matrix) if np.count_nonzero(matrix) < matrix.size / 10 else matrix
