"""What a way of choosing blocks must provide. `stepwise/` and `paper/` are the two ways."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

from tvmodel.data.cells import Cells
from tvmodel.summary.blocks import Block
from tvmodel.summary.effects import Step
from tvmodel.summary.inference.selective import Event
from tvmodel.summary.prepare.cell_rules import CellRule
from tvmodel.summary.prepare.preparation import Prepared
from tvmodel.summary.regression import Regression


@dataclass(frozen=True, eq=False)
class Selection:
    """The chosen blocks' fit, the path behind them, and the dispersion that judged them."""

    fit: Regression
    path: tuple[Step, ...]
    dispersion: float
    notes: tuple[str, ...]
    needed: tuple[float, float]
    """The z² that a simple block needs, and the factor on its variance."""
    event: Callable[[], Event] | None = None
    """Makes what intervals after selection need, if the method can."""
    alternatives: Callable[[Sequence[Block]], Mapping[Block, Sequence[Block]]] | None = None
    """Finds the blocks that could stand in for each of these, if the method can."""


class Selector(Protocol):
    """Chooses blocks. What it works out once, such as weights, also serves later calls."""

    def select(self, cells: Cells, known: float | None = None) -> Selection:
        """The blocks for the prepared cells, or for a variant of them such as a resample.

        The dispersion is estimated, unless it is `known`.
        """


class Method(Protocol):
    """A method with its settings. `name` is what `method=` and a saved fit call it."""

    name: ClassVar[str]
    cell_rule: ClassVar[CellRule]
    allows_overdispersion: ClassVar[bool]
    """Whether misfit beyond sampling noise widens the standard errors."""
    searches_cuts: ClassVar[bool]
    """Whether the bins of an inferred covariate reach into its tails, and are refined."""

    @property
    def level(self) -> float:
        """The chance of a false alarm that was asked for."""

    def selector(self, prepared: Prepared) -> Selector:
        """A selector for these cells and terms."""
