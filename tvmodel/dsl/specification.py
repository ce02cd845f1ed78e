"""A model as a checked value: its terms, their penalties and weights, and the intercept."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from tvmodel._runtime.sharing import cached
from tvmodel.dsl.covariates import Covariate
from tvmodel.dsl.losses import Loss, Squared
from tvmodel.dsl.penalties.base import Penalty, check_penalty
from tvmodel.dsl.penalties.fusion import TV
from tvmodel.dsl.terms import Term, Terms, check_terms_operand
from tvmodel.errors import TVModelError, check_choice, check_number, listing, suggestion
from tvmodel.program.family import Family


@dataclass(frozen=True)
class Choice:
    """A term with all its choices made. A `weight` of None is to be balanced."""

    covariates: tuple[Covariate, ...]
    penalty: Penalty
    weight: float | None
    alias: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The covariates' names."""
        return tuple(covariate.name for covariate in self.covariates)

    @property
    def name(self) -> str:
        """The term's name."""
        return self.alias or ":".join(self.names)


@dataclass(frozen=True)
class Specification:
    """Terms in order. `samples` is the number of draws for balanced weights, or None to adapt."""

    terms: tuple[Choice, ...]
    intercept: bool
    samples: int | None = None
    loss: Loss = field(default_factory=Squared)
    joint: Callable[..., Any] | None = None

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        """Each covariate once, in order of appearance."""
        return tuple({c.name: c for term in self.terms for c in term.covariates}.values())

    @property
    def discrete(self) -> tuple[Covariate, ...]:
        """The covariates whose levels are read from a column."""
        return tuple(c for c in self.covariates if c.columns is None)

    @property
    def numeric(self) -> dict[str, tuple[Hashable, ...]]:
        """The columns of each of the others."""
        return {c.name: c.columns for c in self.covariates if c.columns is not None}

    @cached
    def has_squared_loss(self) -> bool:
        """Whether the loss is half the squared error, whatever its class."""
        return Family(self.loss).is_squared_error

    @property
    def is_plain(self) -> bool:
        """Whether the loss is squared error, and no term is numeric."""
        return self.has_squared_loss and not self.numeric

    @property
    def beyond_summaries(self) -> str:
        """What keeps a model from being plain, as the subject of a sentence."""
        if not self.has_squared_loss:
            return f"The loss {self.loss!r}"
        return f"The numeric term {next(iter(self.numeric))!r}"

    def summarisable(self, method: str) -> Specification:
        """The model itself, if it is one that `method` can sum up as effects."""
        if not self.is_plain:
            raise TVModelError(
                f"{self.beyond_summaries} cannot be used in {method}, which sums up effects on "
                "levels under squared loss. Use model.compile(data).select() to fit it."
            )
        if self.joint is not None or any(term.alias for term in self.terms):
            raise TVModelError(
                f"{'A joint penalty' if self.joint else 'A named term'} cannot be used in "
                f"{method}, whose effects are blocks of levels. Use model.compile(data).select()."
            )
        return self

    @property
    def weights(self) -> list[float] | None:
        """The terms' weights, or None if they are to be balanced."""
        given = [term.weight for term in self.terms if term.weight is not None]
        return given if len(given) == len(self.terms) else None

    @property
    def penalties(self) -> list[tuple[tuple[str, ...], Penalty]]:
        """Each term's covariates by name, and its penalty."""
        return [(term.names, term.penalty) for term in self.terms]

    def unknowns(self, levels: Mapping[str, int]) -> dict[str, int]:
        """Each term's size, given the number of levels of each covariate."""
        return {term.name: math.prod(levels[name] for name in term.names) for term in self.terms}

    def with_covariates(self, changed: Mapping[str, Covariate]) -> Specification:
        """The same terms, with these covariates declared otherwise."""
        terms = (
            replace(term, covariates=tuple(changed.get(c.name, c) for c in term.covariates))
            for term in self.terms
        )
        return replace(self, terms=tuple(terms))

    def within(self, names: Collection[str]) -> Specification:
        """The model on these covariates alone. What is left of another term stays, with a TV."""
        terms = {frozenset(t.names): t for t in self.terms if set(t.names) <= set(names)}
        for term in self.terms:
            if left := tuple(c for c in term.covariates if c.name in names):
                terms.setdefault(frozenset(c.name for c in left), Choice(left, TV(), term.weight))
        return replace(self, terms=tuple(terms.values()))


def specify(
    terms: Terms | None, penalty: Penalty, weights: str | Mapping[str, float], intercept: bool
) -> Specification:
    """Check a model's arguments, and give each term its penalty and weight."""
    check_penalty(penalty)
    if terms is None:
        return Specification((), bool(intercept))
    names = [term.name for term in check_terms_operand(terms)]
    if not names:
        raise TVModelError("The model has no terms; give at least one covariate.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise TVModelError(f"Two terms are named {repeated[0]!r}; rename one, by .named(...).")
    if isinstance(weights, Mapping):
        given: list[float | None] = [*_by_name(terms, weights)]
    else:
        check_choice("weights", weights, ("balanced", "equal"))
        given = [None if weights == "balanced" else 1.0] * len(names)
    known = {c.name: c for term in terms if not term.alias for c in term.covariates}
    declared = tuple(
        Choice(_apart(term, known), term.penalty or penalty, weight, term.alias)
        for term, weight in zip(terms, given, strict=True)
    )
    return Specification(declared, bool(intercept))


def _apart(term: Term, known: dict[str, Covariate]) -> tuple[Covariate, ...]:
    """The term's covariates. One that is already `known` as something else gets a new name."""
    return tuple(
        c
        if known.setdefault(c.name, c) == c
        else replace(c, name=f"{c.name} ({term.name})", of=c.name)
        for c in term.covariates
    )


def _by_name(terms: Terms, weights: Mapping[str, float]) -> list[float]:
    names = [term.name for term in terms]
    for name in weights:
        if name not in names:
            raise TVModelError(
                f"weights names {name!r}, which is not a term; the terms are {listing(names)}."
                + suggestion(name, names)
            )
    if lacking := [name for name in names if name not in weights]:
        raise TVModelError(f"weights lacks {listing(lacking)}; give a number for each term.")
    return [check_number(f"weights[{name!r}]", weights[name]) for name in names]
