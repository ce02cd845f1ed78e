"""The convex program, and the scales by which its gaps and its rounding errors are measured."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats
from tvmodel.errors import TVModelError, check_number, counted
from tvmodel.program.blocks import Block, Joined, free_runs
from tvmodel.program.bound import lower_bound
from tvmodel.program.design import Design
from tvmodel.program.fit import DataFit
from tvmodel.program.loss import Loss
from tvmodel.program.network import Network
from tvmodel.program.network_block import network_across
from tvmodel.program.point import Point
from tvmodel.program.quadratic import Product

_SMALL_MATRIX = 400


class Program(Shareable):
    """Minimise `loss.value(design @ x) + λ Σ block.value(block.operator @ x)` over x.

    x holds each term's coefficients in turn, and then the intercept if there is one.
    """

    def __init__(self, fit: DataFit, blocks: Sequence[Block] | Joined) -> None:
        self.fit, self._given = fit, blocks
        self.blocks = blocks.blocks if isinstance(blocks, Joined) else tuple(blocks)

    @cached
    def joined(self) -> Joined:
        """For a solver that takes one term at a time: the blocks before like ones were joined."""
        return self._given if isinstance(self._given, Joined) else Joined(self._given)

    @property
    def design(self) -> Design:
        """The matrix that maps x to the linear predictor. It has `@`, `.T` and `.shape`."""
        return self.fit.design

    @property
    def loss(self) -> Loss:
        """The function of the linear predictor. It has `value`, `gradient` and `prox`."""
        return self.fit.loss

    @cached
    def size(self) -> int:
        """The length of x."""
        return self.design.shape[1]

    def objective(self, x: Any, lam: float) -> float:
        """The objective; infinite if x breaks a constraint."""
        point = self.at(as_vector("x", x, self.size))
        return point.objective(check_number("lam", lam)) if point.is_feasible else np.inf

    def lower_bound(self, x: Any, duals: Any, lam: float) -> float:
        """A number that is below the minimum, whatever is passed; -inf if it can show nothing.

        `duals` has a vector for each block. At the optimum each is λ times a subgradient of its
        block, and the bound is then the minimum itself.
        """
        point = self.at(as_vector("x", x, self.size))
        duals = [np.where(np.isfinite(y), y, 0.0) for y in self.as_duals("duals", duals)]
        bound = lower_bound(point, duals, check_number("lam", lam), local=False)
        return float(bound.value)

    def at(self, x: Floats, product: Product | None = None) -> Point:
        """The program at x. A solver that has formed a Gram matrix names the `product` with it."""
        return Point(self.fit, self.blocks, x, product)

    def under(self, fit: DataFit) -> Program:
        """The same blocks under another loss on the same design."""
        other = Program(fit, self._given)
        vars(other).update(network=self.network, free_runs=self.free_runs)
        return other

    def as_duals(self, what: str, given: Any) -> list[Floats]:
        """A copy of a user's vector for each block; zeros for None."""
        if given is None:
            return [np.zeros(block.rows) for block in self.blocks]
        if not isinstance(given, Sequence | np.ndarray) or len(given) != len(self.blocks):
            raise TVModelError(
                f"{what} must be a list with a vector for each block, and the program has "
                f"{counted(len(self.blocks), 'block')}."
            )
        pairs = enumerate(zip(given, self.blocks, strict=True))
        return [as_vector(f"{what}[{k}]", y, block.rows) for k, (y, block) in pairs]

    @cached
    def network(self) -> Network | None:
        """A graph TV on all the coefficients, if there is no other block. See `blocks.Joined`."""
        if len(self.blocks) > 1 or any(block.network is None for block in self.blocks):
            return None
        return network_across(self.blocks, self.design.width)

    @property
    def has_prox(self) -> bool:
        """Whether the loss and every block have a quick prox, and not only a CVXPY expression."""
        return self.loss.has_prox and all(block.function.has_prox for block in self.blocks)

    @property
    def has_conjugate(self) -> bool:
        """Whether the loss and every block know their conjugate."""
        return self.loss.has_conjugate and all(b.function.has_conjugate for b in self.blocks)

    @property
    def is_for_reference(self) -> bool:
        """Whether Clarabel should take over if ADMM is slow, as our interior points cannot.

        A function with no cone must then be small, since CVXPY may give it a semidefinite one.
        """
        plain = (b for b in self.blocks if not b.network and b.function.curvature is None)
        rows = [block.rows for block in plain if block.function.cone is None]
        return not self.has_conjugate or 0 < max(rows, default=0) <= _SMALL_MATRIX

    @cached
    def free_runs(self) -> list[slice]:
        """The runs of columns that can stand in for the intercept at no cost."""
        return free_runs(self.design, self.blocks)

    def __repr__(self) -> str:
        sizes = (self.size, "unknown"), (self.design.height, "row"), (len(self.blocks), "block")
        return f"<program: {', '.join(counted(*size) for size in sizes)}, under {self.loss!r}>"


def as_vector(what: str, given: Any, size: int) -> Floats:
    """A copy of a user's vector of this size."""
    try:
        if np.iscomplexobj(given):
            raise TypeError
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise TVModelError(f"{what} is not a vector of {size:,} real numbers.") from None
    if values.shape != (size,):
        raise TVModelError(f"{what} has the shape {values.shape}; it needs ({size},).")
    return values
