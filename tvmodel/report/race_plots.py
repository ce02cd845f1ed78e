"""The picture of a race between solvers."""

from __future__ import annotations

import itertools
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tvmodel.report.canvas import plain_log, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUNDING = 1e-15
"""A smaller excess is drawn as this."""
_MOST_MARKED = 40


def excess(laps: pd.DataFrame, lam: float, failed: Collection[str], figure: Figure) -> None:
    """Each solver's least excess so far against its seconds, both on logarithmic axes."""
    figure.set_size_inches(7.5, 4.5)
    axes, markers = figure.add_subplot(), itertools.cycle("osD^vP")
    lines, labels = [], []
    for name, own in laps.groupby("solver", sort=False):
        feasible = own[np.isfinite(own["excess"])]
        marked = None if len(feasible) <= _MOST_MARKED else [len(feasible) - 1]
        least = feasible["excess"].cummin().clip(lower=_ROUNDING)
        lines += axes.plot(feasible["seconds"], least, marker=next(markers), markevery=marked, ms=4)
        fate = " (failed)" if name in failed else "" if len(feasible) else " (no finite excess)"
        labels.append(shortened(str(name), 45) + fate)
    if np.isfinite(laps["excess"]).any():
        axes.set(xscale="log", yscale="log")
        plain_log(axes.xaxis)
        plain_log(axes.yaxis)
    axes.set(xlabel="seconds", ylabel="relative excess over the lower bound")
    axes.set_title(f"Solvers at λ = {lam:.3g}")
    axes.legend(lines, labels, frameon=False, loc="lower left", bbox_to_anchor=(1, 0))
