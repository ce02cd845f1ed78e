"""What is kept of a solution, and its fused groups in words."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tvmodel._types import Floats, Ints
from tvmodel.compiler.components import INTERCEPT, Component
from tvmodel.compiler.labels import Labels
from tvmodel.data.levels.coding import Coding
from tvmodel.data.query.derived import Derived
from tvmodel.dsl.levels import spelling
from tvmodel.dsl.likelihoods import Multinomial
from tvmodel.dsl.losses import Logistic, Loss, Poisson, Squared
from tvmodel.errors import visible
from tvmodel.summary.labels import describe

LINKS: dict[str, Loss] = {
    "identity": Squared(),
    "log": Poisson(),
    "logit": Logistic(),
    "softmax": Multinomial(),
}
"""For each link, a loss that predicts by it."""

_Cell = tuple[int, ...]
_Box = tuple[tuple[int, ...], ...]


class Group(NamedTuple):
    """Some `nodes` of a term, with their mean coefficient and their `share` of the data."""

    number: int
    nodes: Ints
    estimate: float
    share: float


@dataclass(frozen=True, eq=False)
class Card:
    """`values`, `groups` and `shares` have a row for each class, and a column for each coefficient.

    A term's `importance` is the standard deviation of what it adds to η, over the data.
    """

    labels: Labels
    lam: float
    intercepts: Floats
    values: Floats
    groups: Ints
    shares: Floats
    importance: Floats

    @property
    def link(self) -> str | None:
        """The name of the function that takes a prediction to η, if it is a known one."""
        probe = np.linspace(-3, 3, 12).reshape((4, 3) if self.labels.classes else (12,))
        own = self.labels.loss.predict(probe)
        alike = (n for n, loss in LINKS.items() if np.allclose(loss.predict(probe), own, 1e-12, 0))
        return next(alike, None)

    @property
    def ranked(self) -> list[tuple[Component, float]]:
        """The terms with their importance, from the greatest down."""
        order = np.argsort(-self.importance, kind="stable")
        return [(self.labels.components[k], float(self.importance[k])) for k in order]

    def groups_of(self, term: Component, row: int = 0) -> list[Group]:
        """The term's groups in one class: in their own order, or by value if they have none."""
        numbers = self.groups[row, term.nodes]
        values, shares = self.values[row, term.nodes], self.shares[row, term.nodes]
        order = np.argsort(numbers, kind="stable")
        runs = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        found = [
            Group(int(numbers[run[0]]), run, _common(values[run]), float(shares[run].sum()))
            for run in runs
        ]
        is_ordered = term.graph.kind in ("chain", "cycle") or term.is_numeric
        return sorted(found, key=lambda own: own.nodes[0] if is_ordered else own.estimate)

    def words(self, term: Component, nodes: Ints) -> str:
        """Where these nodes of the term are, as conditions on columns."""
        codings = self._codings(term)
        cells = zip(
            *(own.tolist() for own in np.unravel_index(nodes, term.graph.shape)), strict=True
        )
        regions = [_region(box, codings) for box in _fewest_boxes(list(cells))] if codings else []
        where = " or ".join(f"({own})" if len(regions) > 1 else own for own in regions)
        slopes = " times ".join(self._slope(name) for name in term.slopes)
        if term.is_numeric:
            return ", where ".join(filter(None, [f"per unit of {slopes or 'each column'}", where]))
        return where or "everywhere"

    def derivation(self, name: str) -> Derived | None:
        """How a covariate's column is worked out, if it is."""
        column = self.labels.columns.get(name)
        return next((own for own in self.labels.derivations if own.name == column), None)

    def shown(self, name: str) -> str:
        """What a reader calls a covariate."""
        own = self.derivation(name)
        is_same_thing = own is not None and own.kind in ("pooled", "clipped")
        return own.source if own and is_same_thing else self.labels.columns.get(name, name)

    def to_frame(self) -> pd.DataFrame:
        """The intercept, and a row for each group of each term."""
        rows = list(self._rows())
        columns = ["class", "term", "group", "description", "estimate", "share", "levels"]
        frame = pd.DataFrame(rows, columns=columns)
        return frame if self.labels.classes else frame.drop(columns="class")

    def _rows(self) -> Iterator[tuple[Hashable, ...]]:
        for row, name in enumerate(self.labels.classes or [None]):
            yield name, INTERCEPT, 0, "everywhere", float(self.intercepts[row]), 1.0, ()
            for term, _ in self.ranked:
                for number, nodes, estimate, share in self.groups_of(term, row):
                    levels = tuple(term.graph.levels[node] for node in nodes.tolist())
                    yield name, term.name, number, self.words(term, nodes), estimate, share, levels

    def _codings(self, term: Component) -> list[Coding]:
        known = (self.labels.codings.get(factor.name) for factor in term.graph.factors)
        return [replace(own, name=self.shown(own.name)) for own in known if own is not None]

    def _slope(self, name: str) -> str:
        if (own := self.derivation(name)) is None:
            return visible(name)
        low, high, usual = map(spelling, own.given)
        return f"{visible(own.source)}, held from {low} to {high} ({usual} if missing)"


def _common(values: Floats) -> float:
    """Their mean, without rounding where they are all the same."""
    return float(values[0] + (values - values[0]).mean())


def _region(box: _Box, codings: Sequence[Coding]) -> str:
    sides = zip(box, codings, strict=True)
    limited = [(own, coding) for own, coding in sides if len(own) < len(coding.levels)]
    return " and ".join(
        describe({c.name: tuple(c.levels[place] for place in own)}, {c.name: c})
        for own, c in limited
    )


def _fewest_boxes(cells: Sequence[_Cell]) -> list[_Box]:
    """The cells as products of sets, found from the first factor on or from the last one back."""
    backwards = [box[::-1] for box in _boxes(cell[::-1] for cell in cells)]
    return min(_boxes(cells), backwards, key=len)


def _boxes(cells: Iterable[_Cell]) -> list[_Box]:
    """Levels of the first factor go together if they have the same cells in the other factors."""
    rests: dict[int, list[_Cell]] = defaultdict(list)
    for first, *rest in sorted(cells):
        rests[first].append(tuple(rest))
    alike: dict[tuple[_Cell, ...], list[int]] = defaultdict(list)
    for first, own in rests.items():
        alike[tuple(own)].append(first)
    return [
        (tuple(firsts), *box)
        for own, firsts in alike.items()
        for box in (_boxes(own) if own[0] else [()])
    ]
