"""A function that a user supplies: by a CVXPY expression, and perhaps by its prox."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvmodel._runtime.sharing import Shareable, cached, cvxpy_lock
from tvmodel._types import Expression, Floats
from tvmodel.errors import TVModelError
from tvmodel.program.functions.base import LONG_STEP, Function, Minorant
from tvmodel.program.functions.kinks import Kinks
from tvmodel.program.functions.probing import probe


@dataclass(frozen=True, eq=False)
class Formula(Shareable):
    """A scalar CVXPY expression of a vector of this `size`."""

    expression: Callable[[Expression], Expression]
    size: int

    def value(self, z: Floats) -> float:
        """The expression at `z`; infinite outside its domain."""
        with cvxpy_lock(), np.errstate(all="ignore"):
            variable, expression = self._symbolic
            if not np.isfinite(z).all():
                return math.inf
            variable.value = z
            value = float(np.asarray(expression.value).item())
        return value if math.isfinite(value) else math.inf

    @cvxpy_lock()
    def prox(self, v: Floats, step: Floats | float) -> Floats:
        """Its prox, which Clarabel finds to a few digits."""
        import cvxpy as cp

        variable, expression = self._symbolic
        unit = float(np.mean(step))
        distance = cp.sum_squares(cp.multiply(np.sqrt(unit / step), variable - v))
        cp.Problem(cp.Minimize(unit * expression + distance / 2)).solve("CLARABEL")
        return np.array(variable.value)

    @cached
    def _symbolic(self) -> tuple[Expression, Expression]:
        import cvxpy as cp

        variable = cp.Variable(self.size)
        return variable, self.expression(variable)


@dataclass(frozen=True, eq=False)
class Supplied(Function):
    """`weights` times a `formula`. `own_prox` is that of the formula, and `label` names it."""

    weights: float
    formula: Formula
    own_prox: Callable[[Floats, float], Floats] | None
    label: str

    @property
    def has_prox(self) -> bool:
        return self.own_prox is not None

    def value(self, z: Floats) -> float:
        return self.weights * self.formula.value(z)

    def prox(self, v: Floats, step: Floats | float) -> Floats:
        if not (step := self.weights * float(np.max(step))):
            return v.copy()
        if self.own_prox is None:
            return self.formula.prox(v, step)
        answer = np.asarray(self.own_prox(v.copy(), step), dtype=float)
        if answer.shape != v.shape or not np.isfinite(answer).all():
            raise TVModelError(f"The prox of {self.label} must return {len(v)} finite numbers.")
        return answer

    def minorant_by_prox(self, y: Floats, lam: float, z: Floats, reach: float) -> Minorant:
        """Clarabel's prox is too rough to prove one."""
        if lam and not self.has_prox:
            return Minorant(y, math.inf)
        return super().minorant_by_prox(y, lam, z, reach)

    def kinks(self, size: int, scale: float) -> Kinks | None:
        return probe(self, size, scale) if self.has_prox else None

    def check(self, y: Floats, z: Floats, lam: float) -> None:
        """Refuse a prox whose minorant is above the expression at some points near `z`."""
        if not self.has_prox or not lam:
            return
        slope, conjugate = self.minorant_by_prox(y, lam, z, float(np.abs(z).max()) / LONG_STEP)
        along = slope * np.abs(z).max() / (np.abs(slope).max() or 1.0)
        for nearby in (1.01 * z, 0.99 * z, z + 0.01 * along, z - 0.01 * along):
            value = lam * self.value(nearby)
            uncertainty = 1e-8 * (np.abs(y).max() + np.abs(slope).max()) * np.abs(z).sum()
            if value < slope @ nearby - conjugate - uncertainty - 1e-8 * abs(value):
                raise TVModelError(
                    f"The prox of {self.label} does not belong to its expression; "
                    "tvmodel.testing.check_penalty shows where they differ."
                )
