"""Terms on their graphs, with their blocks; and the design of their indicators."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel.compiler.networks import network_of
from tvmodel.compiler.parts import Part, Placed, Reading, can_be_met, counts, summand_of
from tvmodel.compiler.structure import TotalVariation, is_stated_tv, total_variation
from tvmodel.data.levels.layout import Layout
from tvmodel.dsl.graphs import Graph, plain_graph
from tvmodel.dsl.penalties.base import Penalty, Sum, summands
from tvmodel.errors import TVModelError
from tvmodel.limits import check_cells, check_unknowns
from tvmodel.program.blocks import Block
from tvmodel.program.indicators import Indicators
from tvmodel.program.network_block import NetworkBlock

INTERCEPT, LATENT = "(intercept)", "(latent)"
"""The names of the hidden terms."""


@dataclass(frozen=True, eq=False)
class Component(Shareable):
    """One term: its graph, its penalty, and its slice of the coefficient vector.

    Its name is its `label`, or else its graph's. If it `is_numeric`, its columns are numbers, and
    `slopes` names the covariates that are no factor of its graph. A term that `is_hidden` is none
    of the user's. `given` are parts that come from no penalty. The latent variables of its own
    formulas are in x from `first_latent` on.
    """

    graph: Graph
    penalty: Penalty
    nodes: slice
    label: str | None = None
    is_numeric: bool = False
    slopes: tuple[str, ...] = ()
    is_hidden: bool = False
    given: tuple[Part, ...] = ()
    first_latent: int = 0

    @property
    def name(self) -> str:
        """The term's name."""
        return self.label or self.graph.name

    @cached
    def parts(self) -> tuple[Part, ...]:
        """The penalty's summands, checked against the graph; but for any with latent variables."""
        unstated, parts = iter(self._summands), list[Part]()
        for scale, summand in summands(self.penalty):
            if counts(scale, summand):
                is_stated = is_stated_tv(summand)
                parts += _own(
                    summand_of(scale, summand, self.graph) if is_stated else next(unstated)
                )
        return (*parts, *self.given)

    @property
    def readings(self) -> list[Reading]:
        """The summands that are formulas."""
        return [own for own in self._summands if isinstance(own, Reading)]

    @property
    def latent(self) -> int:
        """The number of latent variables in those."""
        return sum(reading.latent for reading in self.readings)

    def placed(self, weight: float) -> Iterator[Placed]:
        """Its formulas, with their places in x."""
        first = self.first_latent
        for reading in self.readings:
            yield Placed(reading, weight, self.nodes, first)
            first += reading.latent

    def moved(self, by: int, first_latent: int) -> Component:
        """The same term at another place in x. Its penalty is not read again."""
        nodes = slice(self.nodes.start + by, self.nodes.stop + by)
        other = replace(self, nodes=nodes, first_latent=first_latent)
        vars(other)["_summands"] = self._summands
        return other

    def mapped(self, change: Callable[[Part], Part | None]) -> Component:
        """The term with its parts changed or dropped, but for `TV` and `Lasso`; and no formula."""
        found = tuple(filter(None, map(change, self._unstated_parts)))
        return replace(self, penalty=Sum(tuple(self._stated)), given=found)

    @cached
    def other_parts(self) -> tuple[Part, ...]:
        """The parts that the term's network does not stand for."""
        if self.norms_as_total_variation is None:
            return self.parts if self.graph_tv is None else self._unstated_parts
        return tuple(part for part in self._unstated_parts if not part.function.is_norm)

    def penalty_blocks(self, weight: float, size: int) -> tuple[Block, ...]:
        """`weight` times the penalty but for its constraints, in a program of this size.

        They are kept, so that the folds of cross-validation share what is derived from them.
        """
        if (weight, size) not in self._penalty_blocks:
            blocks = list[Block]()
            if weight and (penalty := self.graph_tv) is not None:
                network = network_of(self.graph, penalty, weight)
                blocks.append(NetworkBlock(network, self.nodes.start, size))
            for part in self.other_parts if weight else ():
                if not part.function.is_constraint:
                    blocks.append(
                        Block(part.function.scaled(weight), part.matrix, self.nodes, size)
                    )
            self._penalty_blocks.setdefault((weight, size), tuple(b for b in blocks if b.rows))
        return self._penalty_blocks[weight, size]

    @cached
    def _penalty_blocks(self) -> dict[tuple[float, int], tuple[Block, ...]]:
        return {}

    @cached
    def total_variation(self) -> TotalVariation | None:
        """The penalty as a graph TV, if it is one."""
        only_norms = all(part.function.is_norm for part in self._unstated_parts)
        return self.norms_as_total_variation if only_norms else None

    @cached
    def norms_as_total_variation(self) -> TotalVariation | None:
        """The sum of the penalty's norms as a graph TV, if it is one, whatever else it has."""
        norms = [part for part in self._unstated_parts if part.function.is_norm]
        return total_variation(self.graph, self._stated, norms)

    @cached
    def graph_tv(self) -> TotalVariation | None:
        """All its norms; or else `TV` and `Lasso`, unless they can join another ℓ₁ norm's rows."""
        if self.norms_as_total_variation is not None or not self._stated:
            return self.norms_as_total_variation
        can_join = any(part.is_l1 for part in self._unstated_parts)
        return None if can_join else total_variation(self.graph, self._stated, [])

    @property
    def _stated(self) -> list[tuple[float, Penalty]]:
        return [pair for pair in summands(self.penalty) if is_stated_tv(pair[1])]

    @cached
    def _unstated_parts(self) -> tuple[Part, ...]:
        """The parts but `TV` and `Lasso`, whose edges may be too many to list."""
        return (*(part for own in self._summands for part in _own(own)), *self.given)

    @cached
    def _summands(self) -> tuple[Part | Reading, ...]:
        others = (pair for pair in summands(self.penalty) if not is_stated_tv(pair[1]))
        found = tuple(summand_of(*pair, self.graph) for pair in others if counts(*pair))
        parts = (part for own in found for part in _own(own) if part.function.is_constraint)
        if not can_be_met([(part.matrix, part.limits) for part in parts]):
            raise TVModelError(
                f"The constraints on term {self.name!r} are infeasible: no coefficients satisfy "
                f"{self.penalty!r}. Relax one of them."
            )
        return found


def _own(summand: Part | Reading) -> tuple[Part, ...]:
    return (summand,) if isinstance(summand, Part) else () if summand.latent else summand.parts


def hidden_term(name: str, nodes: slice, parts: Iterable[Part] = ()) -> Component:
    """Entries of x that are no term of the user's, under these parts."""
    graph = plain_graph(name, nodes.stop - nodes.start)
    return Component(
        graph, Sum(()), nodes, name, is_numeric=True, is_hidden=True, given=tuple(parts)
    )


def components_on(
    terms: Sequence[tuple[Sequence[str], Penalty]],
    graphs: Mapping[str, Graph],
    numeric: Collection[str] = (),
    names: Sequence[str] = (),
) -> tuple[Component, ...]:
    """Each term, on the product of its covariates' `graphs`. A single slope has no graph."""
    components, start = [], 0
    for (own, penalty), name in zip(terms, names or [":".join(t[0]) for t in terms], strict=True):
        factors = [graphs[covariate] for covariate in own if covariate in graphs]
        graph = Graph.product(factors) if factors else Graph(name, "complete", (name,))
        slopes = tuple(covariate for covariate in own if covariate not in graphs)
        nodes, is_numeric = slice(start, start + graph.size), any(c in numeric for c in own)
        components.append(Component(graph, penalty, nodes, name, is_numeric, slopes))
        start += graph.size
    check_unknowns({term.name: term.graph.size for term in components})
    return tuple(components)


def indicator_design(
    components: Sequence[Component], layout: Layout, intercept: bool
) -> Indicators:
    """The coefficient that each of these terms uses in each cell."""
    check_cells(len(layout.codes), len(components))
    index = np.empty((len(components), len(layout.codes)), dtype=np.int32)
    axes = tuple({factor.name: factor.size for factor in c.graph.factors} for c in components)
    for row, term, own in zip(index, components, axes, strict=True):
        np.add(layout.nodes(layout.find(own)), term.nodes.start, out=row)
    bounds = np.array([0, *(term.nodes.stop for term in components)])
    return Indicators(index.T, bounds, axes, intercept)
