"""The form that ADMM works on: a quadratic in x, plus simple functions of z = operator @ x."""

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
class Joint:
    """`factor` times a function that does not separate over its rows."""

    rows: slice
    factor: float
    part: Part

    def value(self, z: Floats) -> float:
        """The function at `z`."""
        if self.part.kind == "prox":
            return self.factor * self.part.value(z) / self.part.scale
        return self.factor * float(np.linalg.norm(z, float(self.part.penalty.norm)))

    def check(self, z: Floats, dual: Floats) -> None:
        """Refuse a user's prox whose `dual` is plainly no subgradient of the expression at `z`."""
        if self.part.kind != "prox" or not self.factor:
            return
        here, sideways = self.value(z), dual * np.abs(z).max() / (np.abs(dual).max() or 1.0)
        for step in (0.01 * z, -0.01 * z, 0.01 * sideways, -0.01 * sideways):
            promised = float(dual @ step)
            if self.value(z + step) - here < promised - 1e-6 * abs(promised) - 1e-12 * abs(here):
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
    """½ xᵀ gram x − linearᵀ x + Σ slope·|z| + Σ joints(z), with lower ≤ z ≤ upper."""

    gram: Sparse
    linear: Floats
    operator: Sparse
    slope: Floats
    lower: Floats
    upper: Floats
    joints: tuple[Joint, ...] = ()

    @cached_property
    def curvature(self) -> Floats:
        """The Gram matrix's diagonal, made positive."""
        return positive(self.gram.diagonal())

    @cached_property
    def stiffness(self) -> Floats:
        """For each row, the curvature of the loss along it: the natural unit of its ρ."""
        give = positive(self.operator.power(2) @ (1 / self.curvature))
        for joint in self.joints:
            give[joint.rows] = np.exp(np.log(give[joint.rows]).mean())
        return np.asarray(1 / give)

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
        """The functions of `z`, whether or not it is within its limits."""
        return float(self.slope @ np.abs(z)) + sum(j.value(z[j.rows]) for j in self.joints)

    def prox(self, v: Floats, rho: Floats) -> Floats:
        """The minimiser of the functions plus Σ rho (z − v)² / 2."""
        z = _shrink(v, rho, self.slope, self.lower, self.upper)
        for joint in self.joints:
            z[joint.rows] = joint.prox(v[joint.rows], rho[joint.rows.start])
        return z

    def rounding(self, x: Floats, dual: Floats, reach: float) -> float:
        """The gap from rounding alone: a large λ magnifies the last digit of `operator @ x`."""
        sizes = abs(self.operator)
        return 2e-16 * float(
            self.slope @ (sizes @ np.abs(x)) + reach * (np.abs(dual) @ sizes).sum()
        )

    def gap(self, x: Floats, z: Floats, dual: Floats, reach: float) -> float:
        """A bound on how much lower the objective is anywhere within `reach` of `x`.

        It is the functions' Fenchel gap, plus what the error in stationarity could gain over that
        distance. Norms and limits have known conjugates; for a user's prox, `dual` must be a
        subgradient at `z`.
        """
        mapped = self.operator @ x
        inside = np.clip(mapped, self.lower, self.upper)
        outside = float(np.abs(mapped - inside) @ (np.abs(dual) + reach * self.stiffness))
        support = np.where(dual > 0, self.upper, self.lower)
        support[~np.isfinite(support)] = 0.0
        conjugate = 0.0
        for joint in self.joints:
            if joint.part.kind == "prox":
                support[joint.rows] = z[joint.rows]
                conjugate -= joint.value(z[joint.rows])
        fenchel = self.value(mapped) + conjugate + float(dual @ (support - inside))
        error = self.linear - self.gram @ x - transposed_times(self.rows, dual, len(x))
        return abs(fenchel) + outside + reach * float(np.abs(error).sum())


@kernel
def _shrink(v: Floats, rho: Floats, slope: Floats, lower: Floats, upper: Floats) -> Floats:
    """Soft-threshold, then clip."""
    z = np.zeros(len(v))
    for row in range(len(v)):
        step = slope[row] / rho[row]
        z[row] = min(max(v[row] - min(max(v[row], -step), step), lower[row]), upper[row])
    return z


@kernel
def _assemble(pattern: CSR, gram: CSR, columns: CSR, operator: CSR, rho: Floats) -> CSR:
    values, line = np.zeros(len(pattern.values)), np.zeros(len(pattern.starts))
    for i in range(len(pattern.starts) - 1):
        for entry in range(gram.starts[i], gram.starts[i + 1]):
            line[gram.columns[entry]] += gram.values[entry]
        for place in range(columns.starts[i], columns.starts[i + 1]):
            row = columns.columns[place]
            factor = rho[row] * columns.values[place]
            for entry in range(operator.starts[row], operator.starts[row + 1]):
                line[operator.columns[entry]] += factor * operator.values[entry]
        for entry in range(pattern.starts[i], pattern.starts[i + 1]):
            values[entry], line[pattern.columns[entry]] = line[pattern.columns[entry]], 0.0
    return CSR(pattern.starts, pattern.columns, values)
