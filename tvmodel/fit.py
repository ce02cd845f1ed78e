"""A fitted summary, and what can be done with it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvmodel._types import Floats
from tvmodel.data.checks import Check
from tvmodel.data.tabulation import Data, check_data
from tvmodel.errors import check_choice
from tvmodel.policy import Policy
from tvmodel.report import canvas
from tvmodel.report.fit import plots
from tvmodel.report.fit.frames import TABLES
from tvmodel.report.fit.text import family_text, fit_text
from tvmodel.report.frames import titled_frame
from tvmodel.result import Result
from tvmodel.summary.effects import Effect, Estimate, Family, Heterogeneity, Segment, Step, Summary
from tvmodel.summary.placing import PlacedRows
from tvmodel.summary.policy import decide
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
        """The effect over all rows, with the arms compared within any strata."""
        return self._content.average

    @property
    def plain_average(self) -> Estimate:
        """The same with no regard to strata, which unequal shares of treatment can bias."""
        return self._content.plain_average or self._content.average

    @property
    def lift(self) -> Estimate | None:
        """The average as a share of control's mean; None if that is not clearly above zero."""
        summary = self._content
        if summary.headline is None:
            return summary.average if summary.relative else None
        return summary.headline.lift

    @property
    def lift_is_uniform(self) -> bool:
        """Whether effects were found, and one percentage for all the segments explains them."""
        return self._content.is_uniform and not self._content.relative

    @property
    def segments(self) -> list[Segment]:
        """The disjoint groups that the effects divide the rows into, each with its own effect."""
        return list(self._content.segments)

    @property
    def own_segments(self) -> list[Segment]:
        """The segments that were named in the call of `fit`."""
        return list(self._content.own_segments)

    @property
    def checks(self) -> list[Check]:
        """The experiment's health checks."""
        return list(self._content.checks)

    @property
    def heterogeneity(self) -> Heterogeneity | None:
        """The overall test that the effect is the same everywhere, if there was one."""
        return self._content.heterogeneity

    @property
    def path(self) -> list[Step]:
        """The total-variation path behind the effects, from the largest λ down."""
        return list(self._content.path)

    def predict(self, frame: Any) -> Floats:
        """The effect for each row.

        An unseen level of an ordered covariate is in an effect if the levels on both sides of it
        are. Any other unseen level is in no effect, with a warning.
        """
        return PlacedRows.of(self._content, frame).effects()

    def policy(self, cost: float = 0.0) -> Policy:
        """Whom to treat, if treating a row costs this much in the metric's own units."""
        return Policy(decide(self._content, cost))

    def refit(self, data: Data) -> Fit:
        """The same effects, in the same order, measured on another metric or a rerun."""
        return Fit(refit(self._content, check_data(data)))

    def to_frame(self, table: str = "effects") -> pd.DataFrame:
        """One row for each of the "effects", the "segments" or the "checks"; or the "policy"."""
        check_choice("table", table, list(TABLES))
        return TABLES[table](self._content)

    def plot(self, kind: str = "effects") -> Figure:
        """The "effects" below the segments, the "segments" alone, the "matrix", or the "path"."""
        check_choice("kind", kind, ("effects", "segments", "matrix", "path"))
        return canvas.figure(partial(getattr(plots, kind), self._content))

    def __repr__(self) -> str:
        return fit_text(self._content)


class Fits(Result[Family]):
    """The fits of several metrics or arms, in order. They print, and make a page, together."""

    def __len__(self) -> int:
        return len(self._content.fits)

    def __getitem__(self, place: int) -> Fit:
        return Fit(self._content.fits[place])

    def __iter__(self) -> Iterator[Fit]:
        return map(Fit, self._content.fits)

    @property
    def p_values(self) -> list[float]:
        """Those of the averages; in a familywise fit, adjusted by Holm's method."""
        return self._content.p_values

    def to_frame(self, table: str = "effects") -> pd.DataFrame:
        """The fits' tables as their CSV has them, each under its title in `analysis`."""
        return titled_frame(self._content, table)

    def __repr__(self) -> str:
        return family_text(self._content)
