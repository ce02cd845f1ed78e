"""Formulas that reach beyond one term's coefficients: to other terms, or to latent variables.

Latent variables follow the terms in x. They are a hidden term, whose columns in the design are
zero. The parts of such a formula are its *links*, whose matrices have a column for all of x.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from tvmodel._types import Expression
from tvmodel.compiler.components import INTERCEPT, LATENT, Component, hidden_term
from tvmodel.compiler.objective import Objective
from tvmodel.compiler.parts import Placed, reading_of
from tvmodel.dsl.graphs import Graph, plain_graph
from tvmodel.dsl.penalties.general import Joint
from tvmodel.errors import TVModelError
from tvmodel.limits import check_unknowns
from tvmodel.program.columns import widened
from tvmodel.program.fit import DataFit


def linked(objective: Objective, joint: Callable[..., Any] | None = None) -> Objective:
    """The objective with a `joint` penalty, and with a place in x for each latent variable."""
    terms, width = objective.components, objective.design.width
    components, end = [], width
    for term in terms:
        components.append(term.moved(0, end) if term.latent else term)
        end += term.latent
    joints: tuple[Placed, ...] = ()
    if joint is not None:
        penalty = Joint(partial(_by_name, joint, terms), getattr(joint, "__name__", "function"))
        reading = reading_of(1.0, penalty, plain_graph("", width))
        joints, end = (Placed(reading, 1.0, slice(0, width), end),), end + reading.latent
    found = replace(objective, joints=joints)
    if end > width:
        check_unknowns(objective.sizes | {LATENT: end - width})
        found = replace(
            found,
            components=(*components, hidden_term(LATENT, slice(width, end))),
            fit=DataFit.of(widened(objective.design, end - width), objective.loss),
            weights=(*objective.weights, 0.0),
        )
    _check_own_variables(found)
    if any(part.function.is_constraint for part in found.links) and not found.has_feasible_point:
        raise TVModelError(
            "The constraints are infeasible: no coefficients satisfy those of "
            f"{found.links[-1].label} and all the others. Relax one of them."
        )
    return found


def on_outer_design(objective: Objective, fit: DataFit) -> Objective:
    """The objective on a design that is built on its own, once or once for each class.

    If the intercept is among that design's coefficients, it becomes a hidden term.
    """
    terms, width = objective.components, objective.design.width
    if objective.design.intercept and not fit.loss.ignores_constant:
        terms, width = (*terms, hidden_term(INTERCEPT, slice(width, width + 1))), width + 1
    starts = range(0, fit.design.width, width)
    components = tuple(term.moved(by, term.first_latent + by) for by in starts for term in terms)
    joints = tuple(
        Placed(reading, weight, slice(by, by + nodes.stop), first + by)
        for by in starts
        for reading, weight, nodes, first in objective.joints
    )
    return Objective(components, fit, tuple(1.0 - c.is_hidden for c in components), joints=joints)


def unread_notes(objective: Objective) -> list[str]:
    """A note on each formula that is left to Clarabel."""
    return [
        f"{reading.parts[0].label} has {reading.unread}, which no built-in route recognises; so "
        "Clarabel solves this problem, and that penalty has no balanced weight or lambda_max."
        for reading, *_ in objective.formulas
        if reading.unread
    ]


def _by_name(
    joint: Callable[..., Any], terms: Sequence[Component], u: Expression, _: Graph
) -> Expression:
    return joint({c.name: u[c.nodes] for c in terms}, {c.name: c.graph for c in terms})


def _check_own_variables(objective: Objective) -> None:
    owners: dict[int, str] = {}
    for reading, *_ in objective.formulas:
        for variable in reading.formula.symbolic[1].latent:
            if variable.id in owners:
                raise TVModelError(
                    f"{reading.formula.label} shares the variable {variable.name()} with "
                    f"{owners[variable.id]}. Make it inside the function; or to share it, write "
                    "both penalties in one `joint` function."
                )
            owners[variable.id] = reading.formula.label
