"""Pictures of one solution: a term's values on its graph, and how ADMM converged."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tvmodel._types import Floats
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.levels import spelling
from tvmodel.errors import TVModelError, listing
from tvmodel.report.canvas import DOWN, FAINT, NEUTRAL, UP, plain_log, shortened, wrapped
from tvmodel.solvers.options import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TICKS = 30
_MOST_NAMED = 60
_LARGEST_LAYOUT = 1_500


def term(
    graph: Graph,
    panels: Mapping[Any, Floats],
    title: str,
    positions: Mapping[Any, Any] | None,
    figure: Figure,
) -> None:
    """A panel for each class, all on one scale; or the only one."""
    columns = math.ceil(math.sqrt(len(panels)))
    rows, height = -(-len(panels) // columns), 6 if graph.kind == "edges" or positions else 4.5
    figure.set_size_inches(7.5 * math.sqrt(columns), height * rows / math.sqrt(columns))
    figure.suptitle(wrapped(title, 70), fontsize=11)
    reach, first = float(np.abs(list(panels.values())).max()) or 1.0, None
    for place, (name, values) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, place, sharey=first)
        first = first or axes
        if len(panels) > 1:
            axes.set_title(shortened(spelling(name), 40), fontsize=10)
        _panel(axes, graph, values, reach, positions)


def _panel(
    axes: Any, graph: Graph, values: Floats, reach: float, positions: Mapping[Any, Any] | None
) -> None:
    """A line along a chain or cycle, dots for nominal levels, a heatmap for a product, or a map."""
    figure, colours = axes.figure, {"cmap": "RdBu", "vmin": -reach, "vmax": reach}
    if graph.kind == "product":
        rows = Graph.product(graph.factors[:-1])
        image = axes.imshow(
            values.reshape(rows.size, -1), aspect="auto", interpolation="nearest", **colours
        )
        _ticks(axes.yaxis, rows)
        _ticks(axes.xaxis, graph.factors[-1])
        figure.colorbar(image)
    elif graph.kind == "edges" or positions is not None:
        figure.colorbar(_map(axes, graph, values, _points(graph, positions), colours), shrink=0.7)
    else:
        linked = 0 if graph.kind == "complete" else graph.linked
        axes.axhline(0, color=FAINT, zorder=0)
        axes.plot(values[:linked], color=UP)
        dotted = np.arange(0 if graph.size <= 100 else linked, graph.size)
        axes.plot(dotted, values[dotted], "o", color=UP, markersize=4)
        axes.set_ylabel("coefficient")
        _ticks(axes.xaxis, graph)


def convergence(history: Sequence[Progress], figure: Figure) -> None:
    """The two residuals and the relative gap, by iteration."""
    if not history:
        raise TVModelError("This solution has no history; only solver='admm' keeps one.")
    figure.set_size_inches(7, 4.2)
    axes, iterations = figure.add_subplot(), np.array([row.iteration for row in history])
    for name, colour in (("primal_residual", UP), ("dual_residual", DOWN), ("gap", NEUTRAL)):
        values = np.array([getattr(row, name) for row in history])
        known = np.isfinite(values) & ((values > 0) | (name == "gap"))
        if known.any():
            label = "relative gap" if name == "gap" else name.replace("_", " ")
            axes.plot(
                iterations[known],
                values[known].clip(1e-17),
                ".-" if known.sum() < 60 else "-",
                color=colour,
                label=label,
            )
    axes.set(yscale="log", xlabel="iteration", title="Convergence")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    plain_log(axes.yaxis)
    axes.legend(frameon=False)


def _ticks(axis: Any, graph: Graph) -> None:
    step = 1 if graph.size <= _MOST_TICKS else -(-graph.size // 10)
    levels = [level if graph.kind == "product" else (level,) for level in graph.levels[::step]]
    labels = [shortened(", ".join(map(spelling, level)), 24) for level in levels]  # type: ignore[call-overload]
    crowded = axis.axis_name == "x" and max(map(len, labels)) * len(labels) > 60
    axis.set_ticks(
        range(0, graph.size, step), labels, **({"rotation": 45, "ha": "right"} if crowded else {})
    )
    axis.set_label_text(shortened(graph.name, 50))


def _map(axes: Any, graph: Graph, values: Floats, points: Floats, colours: dict[str, Any]) -> Any:
    """Fused edges are drawn solid, and cut ones faint."""
    from matplotlib.collections import LineCollection

    fused = values[graph.edges[:, 0]] == values[graph.edges[:, 1]]
    for chosen, colour, style in ((fused, NEUTRAL, "-"), (~fused, FAINT, "--")):
        axes.add_collection(
            LineCollection(
                list(points[graph.edges[chosen]]),
                colors=colour,
                linestyles=style,
                linewidths=0.8,
                zorder=1,
            )
        )
    size = min(max(12_000 / graph.size, 2), 260)
    dots = axes.scatter(
        *points.T, s=size, c=values, edgecolors=NEUTRAL, linewidths=0.5, zorder=2, **colours
    )
    for level, point in zip(graph.levels, points, strict=True) if graph.size <= _MOST_NAMED else ():
        backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
        axes.annotate(
            shortened(spelling(level)),
            point,
            (0, size**0.5 / 2 + 3),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            bbox=backing,
        )
    axes.margins(0.08)
    axes.set_axis_off()
    return dots


def can_lay_out(graph: Graph) -> bool:
    """Whether it is small enough to be drawn with no positions given."""
    return graph.size <= _LARGEST_LAYOUT


def _points(graph: Graph, positions: Mapping[Any, Any] | None) -> Floats:
    """The given positions, or else a layout."""
    if positions is not None:
        if lacking := [level for level in graph.levels if level not in positions]:
            raise TVModelError(
                f"positions lacks {listing(lacking)}; give an (x, y) for each level."
            )
        return np.array([positions[level] for level in graph.levels], dtype=float)
    if not can_lay_out(graph):
        raise TVModelError(f"{graph.name!r} has too many levels to lay out; pass `positions`.")
    return _layout(graph)


def _layout(graph: Graph) -> Floats:
    """Points whose distances follow the graph's: classical scaling, then stress majorisation."""
    from scipy.sparse.csgraph import shortest_path

    steps = shortest_path(abs(graph.laplacian), directed=False, unweighted=True)
    steps[np.isinf(steps)] = steps[np.isfinite(steps)].max() / 2 + 1
    centred = steps**2 - (steps**2).mean(axis=0)
    sizes, directions = np.linalg.eigh((centred - centred.mean(axis=1, keepdims=True)) / -2)
    points = 0.05 * np.random.default_rng(0).normal(size=(graph.size, 2))
    points += (directions * np.sqrt(sizes.clip(0)))[:, [-1, -min(2, graph.size)]]
    weights = np.divide(1, steps**2, out=np.zeros_like(steps), where=steps > 0)
    for _ in range(60 * (graph.size > 1)):
        apart = np.hypot(*(column - column[:, None] for column in points.T)) + 1e-9
        push = weights * steps / apart
        pulled = (weights - push) @ points + push.sum(axis=1)[:, None] * points
        points = pulled / weights.sum(axis=1)[:, None]
    return points
