"""A penalty that sees other edge and node weights than those of its term's graph."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from tvmodel._types import Expression, Floats
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.penalties.base import Constraint, Penalty
from tvmodel.program.functions.base import Function


@dataclass(frozen=True, eq=False, repr=False)
class Reweighted(Penalty):
    """`penalty` on `graph`, whichever graph it is handed."""

    penalty: Penalty
    graph: Graph

    def __post_init__(self) -> None:
        object.__setattr__(self, "norm", self.penalty.norm)

    def operator(self, graph: Graph) -> Any:
        return self.penalty.operator(self.graph)

    def row_groups(self, graph: Graph) -> Any:
        return self.penalty.row_groups(self.graph)

    def expression(self, u: Expression, graph: Graph) -> Expression:
        return self.penalty.expression(u, self.graph)

    def null_space(self, graph: Graph) -> Any:
        """A weight of zero frees directions that the penalty's own answer would miss."""
        whole = self.graph.weights.all() and self.graph.node_weights.all()
        return self.penalty.null_space(self.graph) if whole else None

    def _function(self, rows: int) -> Function | None:
        return self.penalty._function(rows)

    def __repr__(self) -> str:
        return repr(self.penalty)


class _ReweightedWithProx(Reweighted):
    def prox(self, v: Floats, step: float, graph: Graph) -> Floats:
        return self.penalty.prox(v, step, self.graph)


def seen_by(summand: Penalty, graph: Graph) -> tuple[Penalty, Graph]:
    """The penalty as the user gave it, and the graph that it sees in a term with this `graph`."""
    return (summand.penalty, summand.graph) if isinstance(summand, Reweighted) else (summand, graph)


def reweight(summand: Penalty, graph: Graph) -> Penalty:
    """The summand with the weights of `graph`. A constraint has no weights, and stays as it is."""
    penalty = seen_by(summand, graph)[0]
    if isinstance(penalty, Constraint):
        return penalty
    has_prox = type(penalty).prox is not Penalty.prox
    return (_ReweightedWithProx if has_prox else Reweighted)(penalty, graph)
