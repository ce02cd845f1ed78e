"""The objective of a design with its weights, evaluated from the cells and the penalties alone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats
from tvmodel.compiler.design import Component, Design
from tvmodel.compiler.parts import Part
from tvmodel.dsl.penalties.base import Penalty
from tvmodel.solvers.loss import QuadraticLoss
from tvmodel.solvers.maxflow.network import Network, network_of, subgradient

_FEASIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Objective(Shareable):
    """The loss + λ Σ weight · penalty, with the constraints."""

    loss: QuadraticLoss
    weights: tuple[float, ...]

    @property
    def design(self) -> Design:
        """The terms and cells."""
        return self.loss.design

    @cached
    def is_total_variation(self) -> bool:
        """Whether every term's penalty is a graph TV."""
        return all(c.total_variation is not None for c in self.design.components)

    @cached
    def networks(self) -> tuple[Network | None, ...]:
        """The weighted penalty of each term that has a graph TV."""
        return tuple(
            None if (tv := c.total_variation) is None else network_of(c.graph, tv, w)
            for c, w in zip(self.design.components, self.weights, strict=True)
        )

    @cached
    def shift_invariant_terms(self) -> list[slice]:
        """The terms whose penalty is unchanged if a constant moves to the intercept."""
        if not self.design.intercept:
            return []
        terms = zip(self.design.components, self.networks, strict=True)
        anchored = {c.name for c, net in terms if net is not None and net.sparsity.any()}
        for component, _, part in self.parts(total_variation=False):
            ones = np.ones(component.graph.size)
            moved = np.abs(part.matrix @ ones)
            if moved.any() and (moved > 1e-14 * (abs(part.matrix) @ ones)).any():
                anchored.add(component.name)
        return [c.nodes for c in self.design.components if c.name not in anchored]

    def parts(self, total_variation: bool = True) -> Iterator[tuple[Component, float, Part]]:
        """Each part with its term and that term's weight; graph TVs can be left out."""
        for component, weight in zip(self.design.components, self.weights, strict=True):
            if total_variation or component.total_variation is None:
                for part in component.parts:
                    if weight > 0 or part.kind == "constraint":
                        yield component, weight, part

    def with_penalties(self, penalties: Mapping[str, Penalty]) -> Objective:
        """The same data and weights, with other penalties on the terms that are named."""
        components = tuple(
            replace(c, penalty=penalties[c.name]) if c.name in penalties else c
            for c in self.design.components
        )
        return Objective(QuadraticLoss(replace(self.design, components=components)), self.weights)

    def penalty(self, u: Floats) -> float:
        """Σ weight · penalty."""
        total = sum(weight * part.value(u[c.nodes]) for c, weight, part in self.parts(False))
        for component, net in zip(self.design.components, self.networks, strict=True):
            if net is not None:
                own = u[component.nodes].copy()
                total += float(own @ subgradient(net, own))
        return total

    def value(self, u: Floats, lam: float) -> float:
        """The objective with the best intercept, whether or not the constraints hold."""
        design = self.design
        loss = float(design.precision @ design.residual(u) ** 2) / 2
        return loss + design.constant + (lam * self.penalty(u) if lam else 0.0)

    def radius(self, u: Floats) -> float:
        """A generous bound on coefficients: twice the response's largest deviation, or max |u|."""
        return max(2 * float(np.abs(self.design.centred).max()), float(np.abs(u).max()))

    def violation(self, u: Floats) -> float:
        """The most by which `u` breaks a constraint."""
        return max((part.violation(u[c.nodes]) for c, _, part in self.parts(False)), default=0.0)

    def is_feasible(self, u: Floats, rounding: float = 0.0) -> bool:
        """Whether the constraints hold, to within what solvers achieve and `u`'s own `rounding`."""
        violation = self.violation(u)
        return not violation or violation <= self._feasibility_tolerance + rounding

    @cached
    def _feasibility_tolerance(self) -> float:
        """It follows the data and the limits, so that no choice of `u` can widen it."""
        zero = np.zeros(self.design.size)
        return _FEASIBLE * (max(self.radius(zero), self.violation(zero)) or 1.0)
