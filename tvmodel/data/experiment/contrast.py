"""From two arms' totals to each cell's effect, its precision and its noise.

Each cell has an expected mean μ in each arm, under a pilot effect η, and a share π of treatment.
With a = (−π, 1 − π), and g the slope of μ in the effect (1, or μ itself for a relative effect),

    response = η + Σ a (total − μ · exposure) / information,   information = Σ a² g · exposure.

With the cell's own μ and π this is exactly the paper's difference of means, and at the cell's own
log ratio it is the paper's log ratio and delta method. A small cell may instead borrow μ and π from
a main-effects fit; it then needs only one arm, and randomisation keeps it unbiased.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tvmodel._types import Bools, Floats, Ints
from tvmodel.data.cells import Cells
from tvmodel.data.experiment import variances
from tvmodel.data.levels.layout import Layout, rows_of
from tvmodel.data.noise import CellNoise, Noise, UnitNoise
from tvmodel.data.smoothing import additive_fit, multiplicative_fit
from tvmodel.data.totals import Totals
from tvmodel.errors import TVModelError, counted
from tvmodel.linalg.sums import divide

_SMALL = 4.0
"""A cell borrows if it is expected to have fewer pieces than this in its smaller arm."""


@dataclass(frozen=True)
class Metric:
    """`shift` times the denominator was taken off the outcome, to keep its digits."""

    name: str
    relative: bool
    variance: str | tuple[float, float]
    shift: float


@dataclass(frozen=True, eq=False)
class Units:
    """The piece that each randomised unit has in each cell."""

    totals: Totals
    unit: Ints
    cell: Ints
    arm: Ints


@dataclass(frozen=True, eq=False)
class _Expansion:
    """η, μ (less the shift), a and g of each cell, and whether it borrowed them."""

    effect: Floats
    means: Floats
    signs: Floats
    slopes: Floats
    borrowed: Bools


@dataclass(frozen=True, eq=False)
class Contrast:
    """`totals`, and `known` variances if there are any, are arms × cells."""

    layout: Layout
    metric: Metric
    totals: Totals
    units: Units | None
    known: Floats | None

    def cells(self, robust: bool, pilot: Floats | None, borrow: bool) -> Cells | None:
        """The cells that can give a response; None if none can."""
        at = self._expand(robust, pilot, borrow)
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
        linearised = robust and self.metric.relative
        steady = self._steady(at) * information if linearised else information
        precision = divide(steady * information, spread)[kept]
        response = (at.effect + step)[kept]
        noise = self._noise(at, step, information, kept) if freedom or self.units else None
        if noise is None:
            noise = CellNoise(response, divide(spread, information**2)[kept])
        notes += self._dropped(~paired & ~usable, "without both arms")
        notes += self._dropped(paired & ~usable, "with a mean that is not positive, so no ratio")
        if at.borrowed.any():
            notes.append(
                f"Compared {counted(at.borrowed.sum(), 'small cell')} with a baseline fitted "
                "across cells, so that those with only one arm still count."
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
            linearised=linearised,
        )

    def _expand(self, robust: bool, pilot: Floats | None, borrow: bool) -> _Expansion:
        totals, codes, shift = self.totals, self.layout.codes, self.metric.shift
        exposure, count = totals.exposure, len(codes)
        whole = totals.total.sum(axis=1) / exposure.sum(axis=1)
        share = divide(exposure[1], exposure.sum(axis=0))
        borrowed = np.zeros(count, dtype=bool)
        if borrow:
            usual = exposure[1].sum() / exposure.sum()
            fitted = additive_fit(codes, exposure[1], exposure.sum(axis=0))
            borrowed = totals.pieces.sum(axis=0) * min(usual, 1 - usual) < _SMALL
            borrowed &= (fitted > usual / 10) & (1 - fitted > (1 - usual) / 10)
            share = np.where(borrowed, fitted, share)
        if not self.metric.relative:
            effect = np.full(count, whole[1] - whole[0])
            untreated = totals.total.sum(axis=0) - effect * exposure[1]
            weight = exposure.sum(axis=0)
            baseline = divide(untreated, weight)
            if borrow:
                baseline = np.where(borrowed, additive_fit(codes, untreated, weight), baseline)
            means, slopes = np.array([baseline, baseline + effect]), np.ones((2, count))
            return _Expansion(effect, means, np.array([-share, 1 - share]), slopes, borrowed)
        own = totals.ratio + shift
        own[(np.abs(own) <= 1e-12 * abs(shift)) | (exposure <= 0)] = 0.0
        if not robust:
            positive = (own > 0).all(axis=0)
            own[:, ~positive] = 0.0
            effect = np.log(divide(own[1], own[0]), out=np.zeros(count), where=positive)
        else:
            overall = np.log((whole[1] + shift) / (whole[0] + shift))
            effect = np.full(count, overall) if pilot is None else pilot
        lift = np.exp(effect)
        observed, weight = (own * exposure).sum(axis=0), exposure[0] + lift * exposure[1]
        baseline = divide(observed, weight)
        if borrow:
            baseline = np.where(borrowed, self._fitted_baseline(observed, weight, False), baseline)
        share = share * lift / (1 - share + share * lift)
        slopes = np.array([baseline, baseline * lift])
        return _Expansion(effect, slopes - shift, np.array([-share, 1 - share]), slopes, borrowed)

    def _fitted_baseline(self, observed: Floats, weight: Floats, own: bool) -> Floats:
        """The control mean of each cell, as a product over its levels."""
        totals, mean = self.totals, observed.sum() / weight.sum()
        variance = totals.about(np.zeros(1)).sum() / totals.exposure.sum()
        information = weight * mean**2 / max(variance, 1e-12 * mean**2)
        factor = multiplicative_fit(self.layout.codes, observed, mean * weight, information, own)
        return np.asarray(mean * factor)

    def _steady(self, at: _Expansion) -> Floats:
        """The fitted mean over the cell's own, so that its weight is linear in its own total."""
        weight = self.totals.exposure[0] + np.exp(at.effect) * self.totals.exposure[1]
        fitted = self._fitted_baseline(at.slopes[0] * weight, weight, True)
        return np.where(at.borrowed, 1.0, divide(fitted, at.slopes[0]))

    def _variances(self, at: _Expansion, usable: Bools) -> tuple[Floats, float, list[str]]:
        """The variances, the degrees of freedom that they rest on, and notes."""
        if self.known is not None:
            return self.known, math.inf, []
        totals, notes = self.totals, []
        evidence = variances.Evidence(
            np.where(at.borrowed, totals.about(at.means), totals.scatter),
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
        method = str(self.metric.variance)
        found, said = variances.estimate(method, evidence, self.layout.codes, usable)
        return found, float(evidence.freedom.sum()), notes + said

    def _noise(self, at: _Expansion, step: Floats, information: Floats, kept: Ints) -> Noise | None:
        """Each piece's pull on its cell's response; None where the user's variances are to hold."""
        if self.units is None and (self.known is not None or self.metric.variance != "moderated"):
            return None
        totals, response = self.totals, (at.effect + step)[kept]
        pieces = totals.pieces.sum(axis=0)
        fair = np.where(at.borrowed, 1.0, np.sqrt(pieces / np.maximum(pieces - 1, 1)))
        pull, lean = divide(at.signs * fair, information), at.signs * at.slopes
        means = at.means + lean * step
        if self.units is None:
            constant = (pull**2 * totals.about(means)).sum(axis=0)
            cross = totals.cross + (totals.ratio - means) * totals.square
            linear = (2 * pull**2 * lean * cross).sum(axis=0)
            quadratic = ((pull * lean) ** 2 * totals.square).sum(axis=0)
            return CellNoise(response, constant[kept], linear[kept], quadratic[kept])
        units = self.units
        place, shape = (units.arm, units.cell), (int(units.unit.max()) + 1, len(step))
        base = pull[place] * (units.totals.total - means[place] * units.totals.exposure)
        share = (pull * lean)[place] * units.totals.exposure
        matrices = [
            sparse.csc_array((v, (units.unit, units.cell)), shape=shape) for v in (base, share)
        ]
        return UnitNoise(response, *(matrix[:, kept].tocsr() for matrix in matrices))

    def _dropped(self, cells: Bools, reason: str) -> list[str]:
        rows = self.totals.rows.sum(axis=0)
        lost = rows @ cells
        size = f"{counted(lost, 'row')}, {lost / rows.sum():.1%}"
        return [f"Dropped {counted(cells.sum(), 'cell')} ({size}) {reason}."] if lost else []
