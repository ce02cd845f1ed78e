"""Pictures of a choice of λ: the criterion, and the coefficients' paths."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvmodel.dsl.levels import plain, spelling
from tvmodel.report.canvas import DOWN, FAINT, UP, plain_log, shortened, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 10
_MOST_LINES = 400
_TITLES = {"cv": "mean held-out loss, ± 1 standard error"}


def scores(table: pd.DataFrame, criterion: str, chosen: float, figure: Figure) -> None:
    """The score at each λ, with a band if it has a standard error."""
    axes = _lambda_axes(figure, table["lam"].to_numpy(), chosen)
    if "se" in table:
        band = table["score"] - table["se"], table["score"] + table["se"]
        axes.fill_between(table["lam"], *band, color=UP, alpha=0.15, linewidth=0)
    axes.plot(table["lam"], table["score"], ".-", color=UP)
    axes.set_ylabel(_TITLES.get(criterion, criterion.upper()))
    if 0 < 10 * table["score"].min() < table["score"].max():  # or the minimum could not be seen
        axes.set_yscale("log")
        plain_log(axes.yaxis)
    axes.set_title(f"Chosen: λ = {chosen:.3g}")
    _label_lambda(axes)


def paths(term: str, values: pd.DataFrame, chosen: float, figure: Figure) -> None:
    """A line for each level, whose rows and columns in `values` are the levels and the λ."""
    lams = values.columns.to_numpy(dtype=float)
    axes, shown = _lambda_axes(figure, lams, chosen), values
    axes.axhline(0, color=FAINT, zorder=0)
    if len(values) <= _MOST_NAMED:
        lines = axes.plot(lams, values.to_numpy().T)
        levels = [level if isinstance(level, tuple) else (level,) for level in values.index]
        names = [shortened(", ".join(spelling(plain(x)) for x in level), 24) for level in levels]
        legend = figure.legend(lines, [""] * len(lines), loc="outside right center", frameon=False)
        for text, name in zip(
            legend.get_texts(), names, strict=True
        ):  # even one that starts with _
            text.set_text(name)
    else:
        shown = values.iloc[:: -(-len(values) // _MOST_LINES)]
        axes.plot(lams, shown.to_numpy().T, color=UP, linewidth=0.7, alpha=0.5)
    some = f"; {len(shown):,} of {len(values):,} levels" * (len(shown) < len(values))
    axes.set_title(wrapped(f"{term}, with λ = {chosen:.3g} marked{some}", 70))
    axes.set_ylabel("coefficient")
    _label_lambda(axes)


def _lambda_axes(figure: Figure, lams: Any, chosen: float) -> Any:
    """A logarithmic axis, with room for λ = 0 at its end if that was tried."""
    figure.set_size_inches(7, 4.2)
    axes = figure.add_subplot(xlabel="λ")
    if lams.min() > 0:
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=np.min(lams[lams > 0], initial=max(lams.max(), 1.0)))
    axes.axvline(chosen, color=DOWN, linestyle="--", linewidth=1)
    return axes


def _label_lambda(axes: Any) -> None:
    if axes.get_xscale() == "log":
        plain_log(axes.xaxis)
    else:
        axes.xaxis.set_major_formatter("{x:g}")
