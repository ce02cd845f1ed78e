"""The form f(x) + g(z), with z = operator @ x, on which ADMM and the interior-point method work.

f is quadratic, and g has a cheap proximal operator.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats, Sparse
from tvmodel.compiler.parts import Part
from tvmodel.errors import TVModelError
from tvmodel.linalg.cholesky import positive
from tvmodel.linalg.csr import CSR, from_scipy, transposed_times


@dataclass(frozen=True, eq=False)
class BlockPenalty:
    """`factor` times a function of a block of z: an ℓ₂ norm, a max norm, or a user's prox."""

    rows: slice
    factor: float
    part: Part

    def value(self, z: Floats) -> float:
        """The function at `z`."""
        if self.part.kind == "prox":
            return self.factor * self.part.value(z) / self.part.scale
        return self.factor * float(np.linalg.norm(z, float(self.part.penalty.norm)))

    def dual_norm(self, dual: Floats) -> float:
        """Of a block that is a norm, without its factor."""
        return float(np.linalg.norm(dual, 2 if self.part.kind == "l2" else 1))

    def check(self, z: Floats, dual: Floats, rho: Floats) -> None:
        """Refuse a user's prox whose `dual` is plainly no subgradient of the expression at `z`.

        `dual` is `rho` times a difference of numbers as large as `z`, which limits its precision.
        """
        if self.part.kind != "prox" or not self.factor:
            return
        here, along_dual = self.value(z), dual * np.abs(z).max() / (np.abs(dual).max() or 1.0)
        uncertainty = 1e-6 * np.abs(dual) + 1e-14 * rho * np.abs(z)
        for step in (0.01 * z, -0.01 * z, 0.01 * along_dual, -0.01 * along_dual):
            least = here + float(dual @ step - uncertainty @ np.abs(step)) - 1e-12 * abs(here)
            if self.value(z + step) < least:
                raise TVModelError(
                    f"The prox of {self.part.label} does not belong to its expression; "
                    "tvmodel.testing.check_penalty shows where they differ."
                )

    def prox(self, v: Floats, rho: float) -> Floats:
        """The minimiser of the function plus `rho` ‖z − v‖² / 2."""
        step = self.factor / rho
        if step == 0:
            return v
        if self.part.kind == "prox":
            return self.part.prox(v, step)
        if self.part.kind == "l2":
            length = float(np.linalg.norm(v))
            return v * (1 - step / length) if length > step else np.zeros_like(v)
        sizes = np.sort(np.abs(v))[::-1]
        ceiling = max(float(((np.cumsum(sizes) - step) / np.arange(1, len(v) + 1)).max()), 0.0)
        return np.clip(v, -ceiling, ceiling)


@dataclass(frozen=True, eq=False)
class Splitting:
    """½ xᵀ gram x − linearᵀ x + Σ l1_weights·|z| + Σ block_penalties(z), with lower ≤ z ≤ upper."""

    gram: Sparse
    linear: Floats
    operator: Sparse
    l1_weights: Floats
    lower: Floats
    upper: Floats
    block_penalties: tuple[BlockPenalty, ...] = ()

    @cached_property
    def gram_diagonal(self) -> Floats:
        """The Gram matrix's diagonal, made positive."""
        return positive(self.gram.diagonal())

    @cached_property
    def row_curvature(self) -> Floats:
        """For each row, the loss's curvature along it, which is the natural unit of its ρ.

        It is a diagonal preconditioner. The rows of a block share their geometric mean, since a
        block's prox takes a single ρ.
        """
        inverse = positive(self.operator.power(2) @ (1 / self.gram_diagonal))
        for block in self.block_penalties:
            inverse[block.rows] = np.exp(np.log(inverse[block.rows]).mean())
        return np.asarray(1 / inverse)

    @cached_property
    def rows(self) -> CSR:
        """The operator, for kernels."""
        return from_scipy(self.operator)

    def system(self, rho: Floats) -> CSR:
        """`gram + operatorᵀ diag(rho) operator`, in a pattern that does not depend on `rho`."""
        pattern, gram, columns = self._layout
        return _assemble(pattern, gram, columns, self.rows, rho)

    @cached_property
    def _layout(self) -> tuple[CSR, CSR, CSR]:
        touched = abs(self.operator)
        pattern = abs(self.gram) + touched.T @ touched
        return from_scipy(pattern), from_scipy(self.gram), from_scipy(self.operator.T)

    def value(self, z: Floats) -> float:
        """g(z), ignoring the bounds on `z`."""
        return float(self.l1_weights @ np.abs(z)) + sum(
            j.value(z[j.rows]) for j in self.block_penalties
        )

    def prox(self, v: Floats, rho: Floats) -> Floats:
        """The minimiser of g(z) + Σ rho (z − v)² / 2."""
        z = _shrink(v, rho, self.l1_weights, self.lower, self.upper)
        for block in self.block_penalties:
            z[block.rows] = block.prox(v[block.rows], rho[block.rows.start])
        return z

    def rounding_error(self, x: Floats, dual: Floats, radius: float) -> float:
        """The gap from rounding alone: a large λ magnifies the last digit of `operator @ x`."""
        sizes = abs(self.operator)
        return 2e-16 * float(
            self.l1_weights @ (sizes @ np.abs(x)) + radius * (np.abs(dual) @ sizes).sum()
        )

    def local_gap(self, x: Floats, z: Floats, dual: Floats, radius: float) -> float:
        """A cheap bound on how much lower the objective is anywhere within `radius` of `x`.

        It is the Fenchel gap of g, plus `radius` times the ℓ₁ error in stationarity, plus a charge
        for any broken bound.
        """
        mapped = self.operator @ x
        outside = np.abs(mapped - np.clip(mapped, self.lower, self.upper))
        infeasibility = float(outside @ (np.abs(dual) + radius * self.row_curvature))
        error = self.linear - self.gram @ x - transposed_times(self.rows, dual, len(x))
        fenchel = self.fenchel_gap(mapped, z, dual)
        return abs(fenchel) + infeasibility + radius * float(np.abs(error).sum())

    def fenchel_gap(self, mapped: Floats, z: Floats, dual: Floats) -> float:
        """g(`mapped`) + g*(`dual`) − their inner product, with `mapped` clipped to the bounds.

        Norms and bounds have known conjugates, and `dual` must be where those are finite. For a
        user's prox, it must be a subgradient at `z`.
        """
        support = np.where(dual > 0, self.upper, self.lower)
        support[~np.isfinite(support)] = 0.0
        conjugate = 0.0
        for block in self.block_penalties:
            if block.part.kind == "prox":
                support[block.rows] = z[block.rows]
                conjugate -= block.value(z[block.rows])
        projected = np.clip(mapped, self.lower, self.upper)
        return self.value(mapped) + conjugate + float(dual @ (support - projected))


@kernel
def _shrink(v: Floats, rho: Floats, l1_weights: Floats, lower: Floats, upper: Floats) -> Floats:
    """Soft-threshold, then clip."""
    z = np.zeros(len(v))
    for row in range(len(v)):
        step = l1_weights[row] / rho[row]
        z[row] = min(max(v[row] - min(max(v[row], -step), step), lower[row]), upper[row])
    return z


@kernel
def _assemble(pattern: CSR, gram: CSR, columns: CSR, operator: CSR, rho: Floats) -> CSR:
    """`gram + operatorᵀ diag(rho) operator` in `pattern`; `columns` is the operator's transpose."""
    values, accumulator = np.zeros(len(pattern.values)), np.zeros(len(pattern.starts))
    for i in range(len(pattern.starts) - 1):
        for entry in range(gram.starts[i], gram.starts[i + 1]):
            accumulator[gram.columns[entry]] += gram.values[entry]
        for place in range(columns.starts[i], columns.starts[i + 1]):
            row = columns.columns[place]
            factor = rho[row] * columns.values[place]
            for entry in range(operator.starts[row], operator.starts[row + 1]):
                accumulator[operator.columns[entry]] += factor * operator.values[entry]
        for entry in range(pattern.starts[i], pattern.starts[i + 1]):
            values[entry] = accumulator[pattern.columns[entry]]
            accumulator[pattern.columns[entry]] = 0.0
    return CSR(pattern.starts, pattern.columns, values)
