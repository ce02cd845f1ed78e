"""A scorecard as JSON. The keys are the format; see docs/reports.md."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from tvmodel.compiler.components import Component, components_on
from tvmodel.compiler.labels import Labels
from tvmodel.compiler.prediction import order_of
from tvmodel.data.levels.coding import Coding
from tvmodel.data.query.derived import Derived
from tvmodel.dsl.edges import Points
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.penalties.base import Penalty, Sum
from tvmodel.dsl.penalties.trend import TrendFilter
from tvmodel.errors import TVModelError
from tvmodel.report.scorecard.card import LINKS, Card
from tvmodel.report.values import Record, decode, encode


def write_card(card: Card) -> Record:
    """All that prediction and the reports need."""
    labels = card.labels
    if card.link is None:
        raise TVModelError(
            f"{labels.loss!r} predicts by a function of its own, which a file cannot hold. Only "
            "the identity, the exponential and the logistic function can be saved."
        )
    graphs = {own.name: own for term in labels.components for own in term.graph.factors}
    return {
        "value": labels.value,
        "link": card.link,
        "lam": card.lam,
        "classes": list(map(encode, labels.classes)),
        "intercepts": card.intercepts.tolist(),
        "offset": encode(labels.offset),
        "covariates": [_write_covariate(labels, name, graphs) for name in labels.columns],
        "derived": [
            {
                "name": d.name,
                "source": d.source,
                "kind": d.kind,
                "given": list(map(encode, d.given)),
            }
            for d in labels.derivations
        ],
        "terms": [
            _write_term(card, *own)
            for own in zip(labels.components, card.importance.tolist(), strict=True)
        ],
        "notes": list(labels.notes),
        **({"ceiling": labels.ceiling} if math.isfinite(labels.ceiling) else {}),
    }


def read_card(record: Record) -> Card:
    """The reverse of `write_card`."""
    covariates, terms = {own["name"]: own for own in record["covariates"]}, record["terms"]
    codings = {name: _read_coding(own) for name, own in covariates.items() if "levels" in own}
    graphs = {name: _read_graph(covariates[name], coding) for name, coding in codings.items()}
    numeric = {
        name: tuple(map(decode, own["numbers"]))
        for name, own in covariates.items()
        if "numbers" in own
    }
    declared = [(own["covariates"], _penalty(own["spline"])) for own in terms]
    labels = Labels(
        components_on(declared, graphs, numeric, [own["name"] for own in terms]),
        codings,
        {name: own["column"] for name, own in covariates.items()},
        numeric,
        decode(record["offset"]),
        LINKS[record["link"]],
        tuple(map(decode, record["classes"])),
        record["value"],
        tuple(record["notes"]),
        tuple(
            Derived(d["name"], d["source"], d["kind"], tuple(map(decode, d["given"])))
            for d in record["derived"]
        ),
        float(record.get("ceiling", math.inf)),
    )
    values, groups, shares = (
        np.hstack([t[key] for t in terms]) for key in ("values", "groups", "shares")
    )
    importance = np.array([own["importance"] for own in terms])
    return Card(
        labels, record["lam"], np.array(record["intercepts"]), values, groups, shares, importance
    )


def _write_covariate(labels: Labels, name: str, graphs: Mapping[str, Graph]) -> Record:
    record: Record = {"name": name, "column": labels.columns[name]}
    if name in labels.numeric:
        record["numbers"] = list(map(encode, labels.numeric[name]))
    if (coding := labels.codings.get(name)) is not None:
        graph = graphs[name]
        record |= {"topology": coding.topology, "binned": coding.binned, "graph": graph.kind}
        record["levels"] = list(map(encode, coding.levels))
        if graph.kind == "edges":
            record["edges"] = graph.edges.tolist()
        if (own := coding.points) is not None:
            record["points"] = {
                "places": own.places.tolist(),
                "columns": list(own.columns),
                "k": own.k,
            }
    return record


def _write_term(card: Card, term: Component, importance: float) -> Record:
    factors = [own.name for own in term.graph.factors if own.name in card.labels.codings]
    return {
        "name": term.name,
        "covariates": [*factors, *term.slopes],
        "spline": order_of(term),
        "importance": importance,
        "values": card.values[:, term.nodes].tolist(),
        "groups": card.groups[:, term.nodes].tolist(),
        "shares": card.shares[:, term.nodes].tolist(),
    }


def _read_coding(record: Record) -> Coding:
    own, points = record.get("points"), None
    if own is not None:
        points = Points(np.array(own["places"], dtype=float), tuple(own["columns"]), own["k"])
    levels = tuple(map(decode, record["levels"]))
    return Coding(record["name"], record["topology"], levels, record["binned"], points)


def _read_graph(record: Record, coding: Coding) -> Graph:
    if record["graph"] != "edges":
        return Graph(coding.name, record["graph"], coding.levels)
    edges = np.array(record["edges"], dtype=np.int64).reshape(-1, 2)
    return Graph(coding.name, "edges", coding.levels, (edges, np.ones(len(edges))))


def _penalty(spline: int | None) -> Penalty:
    """Prediction asks of a penalty only how it interpolates."""
    return Sum(()) if spline is None else TrendFilter(spline, spacing="levels")
