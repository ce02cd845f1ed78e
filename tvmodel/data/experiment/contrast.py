"""From two arms' totals to each cell's response, its precision, and its sandwich variance."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tvmodel._types import Bools, Floats, Ints
from tvmodel.data.cells import Cells
from tvmodel.data.experiment import variances
from tvmodel.data.experiment.expansion import Expansion
from tvmodel.data.levels.layout import Layout, rows_of
from tvmodel.data.noise import CellNoise, Noise, UnitNoise
from tvmodel.data.totals import Totals
from tvmodel.errors import TVModelError, counted
from tvmodel.linalg.sums import divide


@dataclass(frozen=True)
class Metric:
    """`shift` times the denominator was taken off the outcome, to keep its digits."""

    name: str
    relative: bool
    shift: float
    variance: variances.Estimator = variances.MODERATED
    known: tuple[float, float] | None = None
    """The variances of control and treatment, where the user gave them as numbers."""
    is_ratio: bool = False
    """Whether it has a denominator other than the rows."""
    has_denominator: bool = False
    """Whether that is a column, and not the number of units."""
    quantile: float | None = None
    """The quantile of the outcome that is compared, if not its mean."""
    sides: str = "arms"
    """What notes call the two things that are compared."""


@dataclass(frozen=True, eq=False)
class Units:
    """The totals of each randomised unit in each cell that it has rows in."""

    totals: Totals
    unit: Ints
    cell: Ints
    arm: Ints


@dataclass(frozen=True, eq=False)
class Contrast:
    """Arrays are arms × cells. Weights ω multiply a variance by the `inflation` Σω² / Σω."""

    layout: Layout
    metric: Metric
    totals: Totals
    units: Units | None
    known: Floats | None
    inflation: Floats | float = 1.0

    def cells(self, at: Expansion) -> Cells | None:
        """The cells that can give a response; None if none can."""
        paired = (self.totals.exposure > 0).all(axis=0)
        information = (at.signs**2 * at.slopes * self.totals.exposure).sum(axis=0)
        usable = (paired | at.borrowed) & (information > 0) & (at.slopes > 0).all(axis=0)
        if not usable.any():
            return None
        kept = np.flatnonzero(usable)
        unit_variance, freedom, notes = self._variances(at, usable)
        totals = self.totals
        score = (at.signs * (totals.total - at.means * totals.exposure)).sum(axis=0)
        spread = (at.signs**2 * unit_variance * totals.exposure).sum(axis=0)
        step = divide(score, information)
        precision = divide(at.reweighting * information * information, spread)[kept]
        response = (at.effect + step)[kept]
        noise = self._noise(at, step, information, kept) if freedom or self.units else None
        if noise is None:
            noise = CellNoise(response, divide(spread, information**2)[kept])
        if self.metric.relative and isinstance(noise, CellNoise):
            noise = replace(noise, identity=((*totals.total, *totals.exposure), kept))
        notes += self._dropped(~paired & ~usable, f"without both {self.metric.sides}")
        notes += self._dropped(paired & ~usable, "with a mean that is not positive, so no ratio")
        if at.borrowed.any():
            notes.append(
                f"Compared {counted(at.borrowed.sum(), 'small cell')} with a baseline fitted "
                f"across cells, so that those with only one {self.metric.sides[:-1]} still count."
            )
        layout = Layout(self.layout.axes, rows_of(self.layout.codes, kept))
        clustered = self.units is not None
        return Cells(
            layout,
            response,
            precision,
            noise,
            tuple(notes),
            scaled=clustered or freedom > 0,
            freedom=freedom or math.inf,
            clustered=clustered,
            mass=information[kept],
        )

    def _variances(self, at: Expansion, usable: Bools) -> tuple[Floats, float, list[str]]:
        """The variances, the degrees of freedom that they rest on, and notes."""
        if self.known is not None:
            return self.known, math.inf, []
        totals, notes = self.totals, []
        evidence = variances.Evidence(
            np.where(at.borrowed, totals.about(at.means), totals.scatter) / self.inflation,
            np.where(at.borrowed, totals.exposure, totals.freedom),
            np.where(at.borrowed, totals.pieces, np.maximum(totals.pieces - 1, 0)),
        )
        spread = totals.about(np.zeros(1)).sum() / totals.exposure.sum()
        if spread <= 1e-28 * self.metric.shift**2:
            raise TVModelError(
                f"{self.metric.name} is {self.metric.shift:g} throughout, so there is no effect to "
                "measure; check the column."
            )
        if not evidence.exposure.any():
            notes.append(
                "No cell has two rows in an arm, so the noise is estimated from the residuals. If "
                "the rows are means, give their counts and variances to tv.aggregates."
            )
            return np.full(totals.total.shape, spread), 0.0, notes
        if evidence.pooled.max() <= 1e-24 * spread:
            notes.append(f"{self.metric.name} does not vary within cells, so it is taken as exact.")
            return np.full(totals.total.shape, 1e-12 * spread), math.inf, notes
        found, said = self.metric.variance.estimate(evidence, self.layout.codes, usable)
        return found * self.inflation, float(evidence.freedom.sum()), notes + said

    def _noise(self, at: Expansion, step: Floats, information: Floats, kept: Ints) -> Noise | None:
        """The sandwich, from each row's or unit's influence; None if the variances are to stand."""
        if self.units is None and (self.known is not None or not self.metric.variance.sandwich):
            return None
        totals, response = self.totals, (at.effect + step)[kept]
        pieces = totals.pieces.sum(axis=0)
        small_sample = np.where(at.borrowed, 1.0, np.sqrt(pieces / np.maximum(pieces - 1, 1)))
        influence, mean_slope = divide(at.signs * small_sample, information), at.signs * at.slopes
        means = at.means + mean_slope * step
        if self.units is None:
            constant = (influence**2 * totals.about(means)).sum(axis=0)
            cross = totals.cross + (totals.ratio - means) * totals.square
            linear = (2 * influence**2 * mean_slope * cross).sum(axis=0)
            quadratic = ((influence * mean_slope) ** 2 * totals.square).sum(axis=0)
            return CellNoise(response, constant[kept], linear[kept], quadratic[kept])
        units = self.units
        place, shape = (units.arm, units.cell), (int(units.unit.max()) + 1, len(step))
        base = influence[place] * (units.totals.total - means[place] * units.totals.exposure)
        share = (influence * mean_slope)[place] * units.totals.exposure
        matrices = [
            sparse.csc_array((v, (units.unit, units.cell)), shape=shape) for v in (base, share)
        ]
        return UnitNoise(response, *(matrix[:, kept].tocsr() for matrix in matrices))

    def _dropped(self, cells: Bools, reason: str) -> list[str]:
        rows = self.totals.rows.sum(axis=0)
        lost = rows @ cells
        size = f"{counted(lost, 'row')}, {lost / rows.sum():.1%}"
        return [f"Dropped {counted(cells.sum(), 'cell')} ({size}) {reason}."] if lost else []
