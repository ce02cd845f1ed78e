"""Covariates that cannot be summarised as they come: constant, copied, or with very many levels."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.levels.axes import Axis
from tvmodel.data.tabulation import Tabulation
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.levels import spelling
from tvmodel.errors import counted
from tvmodel.linalg.sums import sums

_MANY_NOMINAL = 50
_MANY_ORDERED = 200
_RARE = 20
_RUNS = 40


def tidy(
    table: Tabulation, fixed: Collection[str], needed: Collection[str] = ()
) -> tuple[Tabulation, list[str]]:
    """Leave out useless covariates, unless `needed`; pool rare levels, unless `fixed`."""
    layout, size = table.layout, table.size
    axes: list[Axis] = []
    kept: list[Ints] = []
    notes: list[str] = []
    for place, axis in enumerate(layout.axes):
        codes, unpaired = layout.codes[:, place], table.unpaired([place])
        rows = sums(codes, size, axis.graph.size)
        reason = _useless(axis, rows, unpaired)
        twins = (a.name for a, c in zip(axes, kept, strict=True) if _same(codes, c))
        if reason is None and (twin := next(twins, None)):
            reason = f"it is a copy of {twin}, so effects of {twin} may be its own"
        if reason is None and unpaired is not None and axis.name not in fixed:
            pooled, note = _pooled(axis, rows)
            if pooled.graph.size == 1:
                reason = f"each of its {counted(len(rows), 'level')} has under {_RARE} rows"
            elif note:
                axis, codes = pooled, pooled.nodes[codes].astype(codes.dtype)
                notes.append(note)
        if reason is None or axis.name in needed:
            axes.append(axis)
            kept.append(codes)
        else:
            notes.append(f"Left out {axis.name}: {reason}.")
    if notes:
        table = table.regrouped(axes, np.array(kept, np.int32).reshape(len(axes), len(size)).T)
    return table, notes


def as_identifier(levels: int, rows: float) -> str | None:
    """Why a column with so many levels is left out, if it is."""
    if levels > max(_MANY_NOMINAL, 0.9 * rows):
        return f"it looks like an identifier, with {levels:,} levels in {rows:,.0f} rows"
    return None


def _useless(axis: Axis, rows: Floats, unpaired: float | None) -> str | None:
    seen = np.flatnonzero(rows)
    if len(seen) == 1:
        return f"it has one level, {spelling(axis.coding.levels[seen[0]])}"
    if unpaired is None or (axis.graph.kind in ("chain", "cycle") and len(seen) > _MANY_ORDERED):
        return None
    one_arm = "each of its levels has only one arm" if unpaired == 1 else None
    return as_identifier(len(seen), rows.sum()) or one_arm


def _same(first: Ints, second: Ints) -> bool:
    """Whether each of two columns determines the other."""
    for rows in (slice(0, None, max(len(first) // 500, 1)), slice(None)):
        for source, target in ((first[rows], second[rows]), (second[rows], first[rows])):
            image = np.zeros(source.max() + 1, dtype=target.dtype)
            image[source] = target
            if not np.array_equal(image[source], target):
                return False
    return True


def _pooled(axis: Axis, rows: Floats) -> tuple[Axis, str | None]:
    """Rare nominal levels become one node; the rare levels of a long chain, runs of equal count."""
    graph, present = axis.graph, rows[: axis.graph.linked]
    if graph.kind == "complete" and graph.size > _MANY_NOMINAL and (present < _RARE).sum() > 1:
        rare = present < _RARE
        nodes = np.where(rare, (~rare).sum(), np.cumsum(~rare) - 1)
        note = (
            f"Pooled {counted(rare.sum(), 'level')} of {axis.name} that have under {_RARE} rows "
            f"each ({present @ rare / rows.sum():.1%} of rows) into one."
        )
    elif (
        graph.kind in ("chain", "cycle")
        and len(present) > _MANY_ORDERED
        and np.median(present) < _RARE
    ):
        middles = (np.cumsum(present) - present / 2) / present.sum()
        runs = np.minimum(middles * _RUNS, _RUNS - 1).astype(int)
        nodes = np.unique(runs, return_inverse=True)[1]
        note = f"Pooled the {len(present):,} levels of {axis.name} into {nodes.max() + 1} runs."
    else:
        return axis, None
    missing = graph.size - graph.linked
    labels = (*range(nodes.max() + 1), *(None,) * missing)
    nodes = np.append(nodes, np.full(missing, len(labels) - 1))
    return replace(axis, graph=Graph(axis.name, graph.kind, labels), nodes=nodes), note
