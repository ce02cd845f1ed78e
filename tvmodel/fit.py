"""A fitted summary, and what can be done with it."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvmodel._types import Floats
from tvmodel.data.query.encoding import encode_rows
from tvmodel.data.query.table import Table
from tvmodel.data.tabulation import Data, check_data
from tvmodel.errors import check_choice
from tvmodel.report import canvas, fit_plots
from tvmodel.report.frames import effects_frame
from tvmodel.report.text import fit_text
from tvmodel.result import Result
from tvmodel.summary.effects import Effect, Estimate, Step, Summary
from tvmodel.summary.ranges import ranged, with_ranges_filled
from tvmodel.summary.refit import refit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Result[Summary]):
    """A baseline and a few effects. Relative effects are fractions: 0.1 is +10%."""

    @property
    def effects(self) -> list[Effect]:
        """The effects, most important first."""
        return list(self._content.effects)

    @property
    def baseline(self) -> float:
        """The effect outside all of `effects`."""
        return self._content.baseline

    @property
    def average(self) -> Estimate:
        """The effect over all rows."""
        return self._content.average

    @property
    def path(self) -> list[Step]:
        """The total-variation path behind the effects, from the largest λ down."""
        return list(self._content.path)

    def predict(self, frame: Any) -> Floats:
        """The effect for each row.

        An unseen level of an ordered covariate is in an effect if the levels on both sides of it
        are. Any other unseen level is in no effect, with a warning.
        """
        summary = self._content
        if ranged(summary):
            frame = Table(frame)  # so that a file is read once
            summary = with_ranges_filled(summary, frame)
        codings = {coding.name: coding for coding in summary.codings}
        count, codes = encode_rows(frame, summary.codings, "they are in no effect", summary.used)
        scale = np.log1p if summary.relative else float
        total = np.full(count, scale(summary.baseline))
        for effect in summary.effects:
            inside = np.ones(count, dtype=bool)
            for name, levels in effect.where.items():
                inside &= np.isin(codes[name], codings[name].places(levels))
            total[inside] += scale(effect.estimate)
        return np.expm1(total) if summary.relative else total

    def refit(self, data: Data) -> Fit:
        """The same effects, in the same order, measured on another metric or a rerun."""
        return Fit(refit(self._content, check_data(data)))

    def to_frame(self) -> pd.DataFrame:
        """One row for each effect."""
        return effects_frame(self._content)

    def plot(self, kind: str = "effects") -> Figure:
        """The "effects" with their intervals, the paper's "matrix", or the "path"."""
        check_choice("kind", kind, ("effects", "matrix", "path"))
        return canvas.figure(partial(getattr(fit_plots, kind), self._content))

    def __repr__(self) -> str:
        return fit_text(self._content)
