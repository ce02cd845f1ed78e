"""The form f(x) + g(z), with z = operator @ x, on which ADMM and the interior-point method work.

f is quadratic, and g has a cheap proximal operator.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats, Ints, Matrix, Sparse
from tvmodel.compiler.parts import Part
from tvmodel.errors import TVModelError
from tvmodel.linalg.cholesky import Analyses, Cholesky, positive
from tvmodel.linalg.csr import CSR, from_scipy, transposed_times
from tvmodel.linalg.group_norms import GroupNorm
from tvmodel.linalg.low_rank import Woodbury
from tvmodel.linalg.normal_matrix import NormalMatrix
from tvmodel.solvers.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class BlockPenalty:
    """`factor` times a function of a block of z: a sum of ℓ₂ or max norms, or a user's prox."""

    rows: slice
    factor: float
    part: Part

    @property
    def norm(self) -> GroupNorm:
        """The function, without its factor, of a block that is no prox."""
        return self.part.norm

    def value(self, z: Floats) -> float:
        """The function at `z`."""
        if self.part.kind == "prox":
            return self.factor * self.part.value(z) / self.part.scale
        return self.factor * float(self.norm.norms(z).sum())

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

    def prox(self, v: Floats, rho: Floats) -> Floats:
        """The minimiser of the function plus Σ rho (z − v)² / 2; `rho` is constant on a group."""
        if not self.factor:
            return v
        if self.part.kind == "prox":
            return self.part.prox(v, self.factor / rho[0])
        return self.norm.prox(v, self.factor / rho[self.norm.members[self.norm.starts[:-1]]])


@dataclass(frozen=True, eq=False)
class LossRows:
    """A loss with little curvature, as a function of the `rows` of z, which are η.

    `diagonal` stands in for the Gram matrix's, which such a loss lacks.
    """

    rows: slice
    likelihood: Likelihood
    diagonal: Floats


@dataclass(frozen=True, eq=False)
class Splitting:
    """½ xᵀ gram x − linearᵀ x + Σ l1_weights·|z| + Σ block_penalties(z), with lower ≤ z ≤ upper.

    Its factors share their symbolic phase through `analyses`, if that is given. A wide design is
    left out of `gram`, to which `rootᵀ root` then adds it. `units` are those of a radius.
    """

    gram: Sparse
    linear: Floats
    operator: Sparse
    l1_weights: Floats
    lower: Floats
    upper: Floats
    block_penalties: tuple[BlockPenalty, ...] = ()
    analyses: Analyses | None = None
    root: Matrix | None = None
    loss_rows: LossRows | None = None
    units: Floats | float = 1.0

    @cached_property
    def gram_diagonal(self) -> Floats:
        """The Gram matrix's diagonal, made positive."""
        diagonal = self.gram.diagonal()
        if self.root is not None:
            diagonal = diagonal + (self.root * self.root).sum(axis=0)
        return positive(diagonal if self.loss_rows is None else diagonal + self.loss_rows.diagonal)

    def gram_times(self, x: Floats, absolute: bool = False) -> Floats:
        """The whole Gram matrix times `x`; or with the `absolute` values of every factor."""
        gram, root = self.gram, self.root
        if absolute:
            gram, root, x = abs(gram), None if root is None else abs(root), np.abs(x)
        return np.asarray(gram @ x if root is None else gram @ x + (root @ x) @ root)

    def factor(self, system: CSR, ridge: Floats) -> Cholesky | Woodbury:
        """A factor of a `system`, which may have more unknowns than x, with the root's part."""
        if self.root is None:
            return Cholesky(system, ridge, self.analyses)
        extra = sparse.csr_array((self.root.shape[0], len(ridge) - len(self.linear)))
        padded = (
            sparse.hstack([sparse.csr_array(self.root), extra], "csr")
            if extra.shape[1]
            else self.root
        )
        return Woodbury(system, ridge, padded)

    @cached_property
    def row_curvature(self) -> Floats:
        """For each row, the loss's curvature along it, which is the natural unit of its ρ.

        It is a diagonal preconditioner. The rows of a group, or of a user's prox, share their
        geometric mean, since their prox takes a single ρ.
        """
        inverse = positive(self.operator.power(2) @ (1 / self.gram_diagonal))
        for block in self.block_penalties:
            logs = np.log(inverse[block.rows])
            if block.part.kind == "prox":
                inverse[block.rows] = np.exp(logs.mean())
            else:
                norm = block.norm
                inverse[block.rows] = np.exp(norm.sums(logs) / norm.sizes)[norm.labels]
        return np.asarray(1 / inverse)

    @cached_property
    def rows(self) -> CSR:
        """The operator, for kernels."""
        return from_scipy(self.operator)

    def system(self, rho: Floats) -> CSR:
        """`gram + operatorᵀ diag(rho) operator`, in a pattern that does not depend on `rho`."""
        return self.normal_matrix.assemble(rho)

    @cached_property
    def normal_matrix(self) -> NormalMatrix:
        """The pattern of `system`."""
        return NormalMatrix(self.gram, self.operator)

    @cached_property
    def groups(self) -> Ints | None:
        """Each row's group among all the blocks' norms, or -1; None if there are no such blocks."""
        labels = np.full(len(self.l1_weights), -1)
        for block in self.block_penalties:
            if block.part.kind != "prox":
                labels[block.rows] = block.norm.labels + labels.max() + 1
        return labels if (labels >= 0).any() else None

    def value(self, z: Floats) -> float:
        """g(z), ignoring the bounds on `z`."""
        total = float(self.l1_weights @ np.abs(z))
        if (loss := self.loss_rows) is not None:
            total += loss.likelihood.total(z[loss.rows])
        return total + sum(block.value(z[block.rows]) for block in self.block_penalties)

    @property
    def has_prox(self) -> bool:
        """Whether a user's prox is part of g. The interior-point method cannot carry one."""
        of_loss = self.loss_rows is not None and self.loss_rows.likelihood.lacks_conjugate
        return of_loss or any(block.part.kind == "prox" for block in self.block_penalties)

    def prox(self, v: Floats, rho: Floats) -> Floats:
        """The minimiser of g(z) + Σ rho (z − v)² / 2."""
        z = _shrink(v, rho, self.l1_weights, self.lower, self.upper)
        for block in self.block_penalties:
            z[block.rows] = block.prox(v[block.rows], rho[block.rows])
        if (loss := self.loss_rows) is not None:
            z[loss.rows] = loss.likelihood.prox(v[loss.rows], rho[loss.rows])
        return z

    def rounding_error(self, x: Floats, dual: Floats, radius: float) -> float:
        """The gap from rounding alone: a large λ magnifies the last digit of `operator @ x`."""
        sizes, slopes = abs(self.operator), self.l1_weights.copy()
        if (loss := self.loss_rows) is not None:
            slopes[loss.rows] = loss.likelihood.weights
        return 2e-16 * float(
            slopes @ (sizes @ np.abs(x)) + radius * (np.abs(dual) @ sizes * self.units).sum()
        )

    def local_gap(self, x: Floats, z: Floats, dual: Floats, radius: float) -> float:
        """A cheap bound on how much lower the objective is anywhere within `radius` of `x`.

        It is the Fenchel gap of g, plus `radius` times the ℓ₁ error in stationarity, plus a charge
        for any broken bound.
        """
        mapped = self.operator @ x
        outside = np.abs(mapped - np.clip(mapped, self.lower, self.upper))
        infeasibility = float(outside @ (np.abs(dual) + radius * self._pull_per_radius))
        error = self.linear - self.gram_times(x) - transposed_times(self.rows, dual, len(x))
        fenchel = self.fenchel_gap(mapped, z, dual)
        return abs(fenchel) + infeasibility + radius * float(np.abs(error * self.units).sum())

    @cached_property
    def _pull_per_radius(self) -> Floats:
        """How fast the loss changes along each row, a radius of 1 from its minimum."""
        if np.isscalar(self.units):
            return self.row_curvature
        sizes = abs(self.operator)
        return np.asarray(self.row_curvature * (sizes @ self.units) / positive(sizes.sum(axis=1)))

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
        if (loss := self.loss_rows) is not None:
            tangent = loss.likelihood.kinks if not loss.likelihood.lacks_conjugate else z[loss.rows]
            support[loss.rows] = tangent
            conjugate -= loss.likelihood.total(tangent)
            conjugate += float(np.sum(loss.likelihood.smoothing * dual[loss.rows] ** 2)) / 2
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
