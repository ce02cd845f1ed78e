"""A function that a user supplies: by a CVXPY expression, and perhaps by its prox."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached, cvxpy_lock
from tvmodel._types import Expression, Floats
from tvmodel.errors import TVModelError
from tvmodel.program.functions.base import LONG_STEP, Function, Minorant
from tvmodel.program.functions.kinks import Kinks
from tvmodel.program.functions.probing import probe

_FEASIBLE = 1e-7


class Written(NamedTuple):
    """A scalar CVXPY `expression`, its `constraints`, and the `latent` variables of its own."""

    expression: Expression
    constraints: Sequence[Any] = ()
    latent: Sequence[Expression] = ()


@dataclass(frozen=True, eq=False)
class Formula(Shareable):
    """What `write` makes of a vector of this `size`. Its z is that, and then its latent variables.

    `label` names it.
    """

    write: Callable[[Expression], Written]
    size: int
    label: str = ""

    @cached
    def symbolic(self) -> tuple[Expression, Written]:
        """A variable, and the formula of it. They are for use under `cvxpy_lock`."""
        import cvxpy as cp

        with cvxpy_lock():
            variable = cp.Variable(self.size)
            return variable, self.write(variable)

    @property
    def width(self) -> int:
        """The length of z."""
        return sum(variable.size for variable in self._variables)

    def assign(self, z: Floats) -> Floats:
        """Give the variables the nearest values to `z` that they allow, and return those."""
        parts = np.split(z, np.cumsum([variable.size for variable in self._variables]))
        for variable, own in zip(self._variables, parts, strict=False):
            variable.value = variable.project(own.reshape(variable.shape))
        return values_of(self._variables)

    def value(self, z: Floats) -> float:
        """The expression at `z`; infinite outside its domain or its constraints."""
        if not np.isfinite(z).all():
            return math.inf
        with cvxpy_lock(), np.errstate(all="ignore"):
            expression, constraints, _ = self.symbolic[1]
            faults = [np.abs(self.assign(z) - z), *(own.violation() for own in constraints)]
            value = float(np.asarray(expression.value).item())
        allowed = _FEASIBLE * max(np.abs(z).max(), 1.0)
        is_met = all(np.max(fault) <= allowed for fault in faults)
        return value if is_met and math.isfinite(value) else math.inf

    @cvxpy_lock()
    def prox(self, v: Floats, step: Floats | float) -> Floats:
        """Its prox, which Clarabel finds to a few digits."""
        import cvxpy as cp

        (expression, constraints, _), unit = self.symbolic[1], float(np.mean(step))
        z = cp.hstack([cp.vec(variable, order="C") for variable in self._variables])
        distance = cp.sum_squares(cp.multiply(np.sqrt(unit / step), z - v))
        cp.Problem(cp.Minimize(unit * expression + distance / 2), [*constraints]).solve("CLARABEL")
        return values_of(self._variables)

    @property
    def _variables(self) -> list[Expression]:
        return [self.symbolic[0], *self.symbolic[1].latent]


def values_of(variables: Sequence[Expression]) -> Floats:
    """Their values, end to end. A variable that nothing has mentioned is zero."""
    values: Iterable[Any] = (
        np.zeros(own.size) if own.value is None else own.value for own in variables
    )
    dense = (own.toarray() if sparse.issparse(own) else own for own in values)
    return np.concatenate([np.empty(0), *dense], axis=None)


@dataclass(frozen=True, eq=False)
class Supplied(Function):
    """`weights` times a `formula`. `own_prox` is that of the formula."""

    weights: float
    formula: Formula
    own_prox: Callable[[Floats, float], Floats] | None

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
            raise TVModelError(
                f"The prox of {self.formula.label} must return {len(v)} finite numbers."
            )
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
                    f"The prox of {self.formula.label} does not belong to its expression; "
                    "tvmodel.testing.check_penalty shows where they differ."
                )
