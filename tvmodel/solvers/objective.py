"""The objective of a design with its weights, evaluated from the cells and the penalties alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats
from tvmodel.compiler.design import Component, Design
from tvmodel.compiler.parts import Part
from tvmodel.dsl.penalties.base import Penalty
from tvmodel.solvers.likelihood import Likelihood
from tvmodel.solvers.loss import QuadraticLoss
from tvmodel.solvers.maxflow.network import Network, network_of, subgradient

T = TypeVar("T")

_FEASIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Objective(Shareable):
    """The loss + λ Σ weight · penalty, with the constraints.

    If there is a `likelihood`, that is the loss. `loss` is then a pilot of about the same scale,
    which sets tolerances and preconditioners.
    """

    loss: QuadraticLoss
    weights: tuple[float, ...]
    likelihood: Likelihood | None = None

    @property
    def design(self) -> Design:
        """The terms and cells."""
        return self.loss.design

    @property
    def is_plain(self) -> bool:
        """Whether it is least squares on indicators, so that each term's Gram block is diagonal."""
        return self.likelihood is None and self.design.columns is None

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
        anchored |= {c.name for c in self.design.components if c.is_numeric}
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
        return replace(self, loss=QuadraticLoss(replace(self.design, components=components)))

    def from_penalties(self, compute: Callable[[Objective], T]) -> T:
        """Something `derived` from the penalties alone, so that `with_loss` may share it."""
        return (self._same_penalties or self).derived(compute)

    @cached
    def _same_penalties(self) -> Objective | None:
        return None

    def with_loss(self, loss: QuadraticLoss, likelihood: Likelihood | None = None) -> Objective:
        """The same penalties on another loss."""
        other = Objective(loss, self.weights, likelihood)
        vars(other).update(networks=self.networks, _same_penalties=self._same_penalties or self)
        return other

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
        if self.likelihood is None:
            loss = float(design.precision @ design.residual(u) ** 2) / 2 + design.constant
        else:
            loss = self.likelihood.total(self.predictor(u))
        return loss + (lam * self.penalty(u) if lam else 0.0)

    @cached
    def trivial_bound(self) -> float:
        """The dual objective at zero, where the loss and the penalties are known to be least."""
        known = self.likelihood is None or self.likelihood.is_built_in
        known &= all(part.kind not in ("prox", "opaque") for _, _, part in self.parts(False))
        return self.design.constant if known else -np.inf

    def intercept(self, u: Floats) -> float:
        """The best intercept for the design's own columns; 0 in a model without one."""
        design = self.design
        if self.likelihood is None or not design.intercept:
            return design.centre + self.loss.best_intercept(u)
        return self.likelihood.best_intercept(design.fitted(u))

    def predictor(self, u: Floats) -> Floats:
        """The terms plus the best intercept, in each cell."""
        terms = self.design.fitted(u)
        if self.likelihood is None or not self.design.intercept:
            return terms + self.intercept(u)
        return terms + self.likelihood.best_intercept(terms)

    def negative_gradient(self, u: Floats) -> Floats:
        """That of a smooth loss in each coefficient, and then in the intercept."""
        if self.likelihood is None:
            return self.loss.margins(self.design.precision * self.design.residual(u))
        return self.loss.margins(-self.likelihood.derivatives(self.predictor(u))[0])

    def radius(self, u: Floats) -> float:
        """A generous bound on coefficients, in the design's `units`.

        It is twice the response's largest deviation, or the largest of `u`.
        """
        largest = float(np.abs(u / self.design.units).max())
        return max(2 * float(np.abs(self.design.centred).max()), largest)

    def violation(self, u: Floats) -> float:
        """The most by which `u` breaks a constraint, in the design's `units`."""
        units = np.broadcast_to(self.design.units, u.shape)
        each = (part.violation(u[c.nodes], units[c.nodes]) for c, _, part in self.parts(False))
        return max(each, default=0.0)

    def is_feasible(self, u: Floats, rounding: float = 0.0) -> bool:
        """Whether the constraints hold, to within what solvers achieve and `u`'s own `rounding`."""
        violation = self.violation(u)
        return not violation or violation <= self._feasibility_tolerance + rounding

    @cached
    def _feasibility_tolerance(self) -> float:
        """It follows the data and the limits, so that no choice of `u` can widen it."""
        zero = np.zeros(self.design.size)
        return _FEASIBLE * (max(self.radius(zero), self.violation(zero)) or 1.0)


def piloted(design: Design, weights: tuple[float, ...], likelihood: Likelihood) -> Objective:
    """The objective of a likelihood on the design's terms, with a pilot at the fit of no terms."""
    eta = np.zeros(len(likelihood.y))
    eta += likelihood.best_intercept(eta) if design.intercept else 0.0
    pilot = likelihood.pilot(replace(design, constant=likelihood.constant), eta)
    pilot = replace(pilot, true_null_loss=abs(likelihood.total(eta) - likelihood.constant))
    return Objective(QuadraticLoss(pilot), weights, likelihood)
