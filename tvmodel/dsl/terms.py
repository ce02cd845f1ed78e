"""The term algebra: unions, interactions and powers of covariates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace

from tvmodel.dsl.covariates import Covariate
from tvmodel.dsl.penalties.base import Penalty, check_penalty
from tvmodel.errors import TVModelError, check_count, visible
from tvmodel.limits import check_terms


@dataclass(frozen=True)
class Term:
    """One additive component: a covariate, or the interaction of several."""

    covariates: tuple[Covariate, ...]
    penalty: Penalty | None = None
    alias: str | None = None

    @property
    def name(self) -> str:
        """Its `alias`, or the covariates' names joined by colons."""
        return self.alias or ":".join(c.name for c in self.covariates)

    @property
    def key(self) -> Hashable:
        """What identifies the term: `a @ b` and `b @ a` are one."""
        return self.alias or frozenset(c.name for c in self.covariates)


@dataclass(frozen=True, repr=False)
class Terms:
    """An ordered set of terms. `+`, `-`, `@`, `*` and `**` make new sets."""

    terms: tuple[Term, ...]

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        """Each covariate once, in order of appearance."""
        return tuple({c.name: c for term in self.terms for c in term.covariates}.values())

    def penalize(self, penalty: Penalty) -> Terms:
        """The same terms with this penalty."""
        check_penalty(penalty)
        return Terms(tuple(replace(term, penalty=penalty) for term in self.terms))

    def named(self, name: str) -> Terms:
        """The one term under another name, so that it can stand beside others on its columns."""
        if not isinstance(name, str) or not name:
            raise TVModelError(f"{name!r} cannot name a term; give some text.")
        if len(self) != 1:
            raise TVModelError(f"named is for a single term, but there are {len(self)}: {self!r}.")
        return Terms((replace(self.terms[0], alias=name),))

    def __iter__(self) -> Iterator[Term]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    def __add__(self, other: Terms) -> Terms:
        return union([*self, *check_terms_operand(other)])

    def __radd__(self, other: int) -> Terms:
        """Let `sum` start from zero."""
        return self if isinstance(other, int) and other == 0 else check_terms_operand(other)

    def __sub__(self, other: Terms) -> Terms:
        removed = {term.key for term in check_terms_operand(other)}
        return Terms(tuple(term for term in self if term.key not in removed))

    def __matmul__(self, other: Terms) -> Terms:
        return union(_interact(a, b) for a in self for b in check_terms_operand(other))

    def __mul__(self, other: Terms) -> Terms:
        return self + other + self @ other

    def __pow__(self, order: int) -> Terms:
        order = min(check_count("order", order), len(self))
        if all(len(term.covariates) == 1 for term in self):
            check_terms(sum(math.comb(len(self), size) for size in range(1, order + 1)))
        result = self
        for _ in range(order - 1):
            result = result * self
        return result

    def __repr__(self) -> str:
        return " + ".join(
            visible(term.name) + (f"[{term.penalty!r}]" if term.penalty else "") for term in self
        )


def main_effect(covariate: Covariate) -> Terms:
    """The covariate's first-order term."""
    return Terms((Term((covariate,)),))


def check_terms_operand(value: object) -> Terms:
    """Return `value` if it is a set of terms."""
    if not isinstance(value, Terms):
        raise TVModelError(
            f"{value!r} is not a term; declare covariates with tv.nominal, tv.ordinal, tv.cyclic "
            "or tv.graph, and combine them with +, @, * and **."
        )
    return value


def union(terms: Iterable[Term]) -> Terms:
    """Each term once, in order of appearance; an explicit penalty wins over none."""
    merged: dict[Hashable, Term] = {}
    declared: dict[str, Covariate] = {}
    for term in terms:
        _register(() if term.alias else term.covariates, declared)
        known = merged.setdefault(term.key, term)
        if term.alias and known.covariates != term.covariates:
            raise TVModelError(f"Two terms are named {term.name!r}; give one another name.")
        if known.penalty is None:
            merged[term.key] = replace(known, penalty=term.penalty)
        elif term.penalty is not None and term.penalty != known.penalty:
            raise TVModelError(
                f"Term {known.name!r} is given two penalties, {known.penalty!r} and "
                f"{term.penalty!r}; remove one with `-`, add the penalties to each other, or keep "
                "both as two terms, by calling .named(...) on one."
            )
        check_terms(len(merged))
    return Terms(tuple(merged.values()))


def _register(covariates: Iterable[Covariate], declared: dict[str, Covariate]) -> None:
    for covariate in covariates:
        known = declared.setdefault(covariate.name, covariate)
        if known is not covariate and known != covariate:
            raise TVModelError(
                f"Covariate {covariate.name!r} is declared in two ways, as {known.describe()} and "
                f"as {covariate.describe()}; declare it once and reuse it, or call .named(...) "
                "on one of the terms."
            )


def _interact(left: Term, right: Term) -> Term:
    """A penalty belongs to the term that it was put on, so a new interaction starts with none."""
    declared: dict[str, Covariate] = {}
    _register(itertools.chain(left.covariates, right.covariates), declared)
    return Term(tuple(declared.values()))
