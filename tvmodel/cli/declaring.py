"""From the covariate flags to a model."""

from __future__ import annotations

import argparse
import csv
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from tvmodel.data.query.table import Table
from tvmodel.data.query.topologies import infer
from tvmodel.dsl.declare import cyclic, graph, nominal, ordinal
from tvmodel.dsl.levels import spelling
from tvmodel.dsl.terms import Terms, union
from tvmodel.errors import TVModelError
from tvmodel.io import read
from tvmodel.model import Model


def listed(values: Iterable[str] | None) -> list[str]:
    """The items of a repeatable, comma-separated flag. Double quotes protect a comma."""
    # The reader would end a row at a line break, so noncharacters stand in for those.
    hide, show = str.maketrans("\r\n", "\ufdd0\ufdd1"), str.maketrans("\ufdd0\ufdd1", "\r\n")
    rows = csv.reader((own.translate(hide) for own in values or []), skipinitialspace=True)
    items = (item.translate(show).strip() for row in rows for item in row)
    return list(filter(None, items))


def declare(
    options: argparse.Namespace, table: Table, default: Sequence[str] = (), order: int = 1
) -> Model:
    """Each covariate as a flag declares it, or as guessed, and interactions up to `order`."""
    declared: dict[str, Terms] = {}
    for name, terms in _overrides(options, table):
        if declared.setdefault(name, terms) != terms:
            raise TVModelError(f"{name!r} is given two topologies; keep one flag for it.")
    named = [str(table.find(name, "covariate")) for name in listed(options.covariates) or default]
    names = list(dict.fromkeys([*named, *declared]))
    if not names:
        return Model()
    if guessed := [name for name in names if name not in declared]:
        declared |= {term.name: Terms((term,)) for term in infer(table, guessed)}
    return Model(union(term for name in names for term in declared[name]) ** order)


def _overrides(options: argparse.Namespace, table: Table) -> Iterator[tuple[str, Terms]]:
    def found(name: str) -> str:
        return str(table.find(name, "covariate"))

    binned = [(found(name), bins) for name, bins in _pairs("--bins", options.bins, "age=5")]
    for name in map(found, listed(options.nominal)):
        yield name, nominal(name)
    for declaration, values in ((ordinal, options.ordinal), (cyclic, options.cyclic)):
        for value in values or []:
            names, _, levels = value.partition("=")
            for name in map(found, listed([names])):
                implied = declaration is ordinal and not levels and name in dict(binned)
                if not implied:
                    yield name, declaration(name, listed([levels]) or None)
    for name, bins in binned:
        edges = listed([bins])
        cuts = int(bins) if bins.strip().isdigit() else [_number(edge) for edge in edges]
        yield name, ordinal(name, bins=cuts)
    for name, path in _pairs("--graph", options.graph, "state=borders.csv"):
        yield found(name), _graph(found(name), path, table)


def _pairs(flag: str, values: Iterable[str] | None, example: str) -> Iterator[tuple[str, str]]:
    for value in values or []:
        name, _, rest = value.partition("=")
        if not rest:
            raise TVModelError(f"{flag} {value!r} lacks a value; write it as in {flag} {example}.")
        yield name, rest


def _number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _graph(name: str, path: str, table: Table) -> Terms:
    """A first line that names levels is an edge, and would be lost as a header."""
    edges = read(path).to_pandas()
    levels = {spelling(level) for level in table.select([name]).distinct(name, 1_000_000)}
    if levels & set(edges.columns[:2]):
        raise TVModelError(f"{path!r} starts with an edge; put a header such as from,to above it.")
    return graph(name, edges)


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The values of these flags, as keyword arguments."""
    return {name: getattr(options, name) for name in names}
