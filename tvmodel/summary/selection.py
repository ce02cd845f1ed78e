"""The second step of a fit: choose blocks by a method, with any holdout, cap and resamples."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from tvmodel._runtime.progress import stage
from tvmodel.data.cells import Cells
from tvmodel.errors import TVModelError, check_choice, check_count, check_number, counted
from tvmodel.summary.blocks import Block
from tvmodel.summary.effects import TRIMMED
from tvmodel.summary.inference.estimation import Estimation, fisher_scoring
from tvmodel.summary.inference.heterogeneity import heterogeneity
from tvmodel.summary.inference.holdout import NO_HOLDOUT, Holdout
from tvmodel.summary.inference.measuring import Chosen
from tvmodel.summary.method import Method, Selection
from tvmodel.summary.orientation import orient
from tvmodel.summary.paper.method import Published
from tvmodel.summary.path import CRITERIA
from tvmodel.summary.prepare.preparation import Prepared
from tvmodel.summary.rounding import with_round_cuts
from tvmodel.summary.stepwise.method import Stepwise

METHODS: dict[str, type[Stepwise | Published]] = {own.name: own for own in (Stepwise, Published)}
"""Each is made from `level`, `seed` and `criterion`."""
LEVELS = 1e-12, 0.99
"""The least and the greatest `level`."""
_MOST_SHRINKAGE = 20
"""A pilot fit is not used if it divides the least precision by this much."""
_CONFIRMATIONS = 4
"""A quantile's block is confirmed once it is chosen again about its own rows' quantiles."""


@dataclass(frozen=True)
class Settings:
    """How blocks are chosen. `Settings.of` makes this from the arguments of `Model.fit`."""

    method: Method
    holdout: Holdout = NO_HOLDOUT
    max_effects: int | None = None
    resamples: int = 0
    seed: int = 0
    adjusting: int | None = None
    """If the outcome is to be adjusted for the covariates, the seed of the folds."""

    @staticmethod
    def of(
        method: str,
        level: float,
        holdout: float | None,
        max_effects: int | None,
        seed: int,
        criterion: str,
        resamples: int,
        adjust: bool,
    ) -> Settings:
        """Check the arguments, and turn names into objects."""
        check_choice("criterion", criterion, list(CRITERIA))
        check_choice("method", method, list(METHODS))
        check_number("level", level, *LEVELS)
        check_count("seed", seed, 0)
        check_count("resamples", resamples, 0)
        if holdout is not None:
            check_number("holdout", holdout, 0.01, 0.99)
        if max_effects is not None:
            check_count("max_effects", max_effects, 0)
        if not isinstance(adjust, bool | np.bool_):
            raise TVModelError(
                f"adjust={adjust!r} is not True or False; name columns from before the experiment "
                "in tv.experiment."
            )
        chosen = METHODS[method](level=level, seed=seed, criterion=CRITERIA[criterion])
        adjusting = seed if adjust else None
        return Settings(chosen, Holdout(holdout, seed), max_effects, resamples, seed, adjusting)


def choose_blocks(prepared: Prepared, settings: Settings, rounded: Collection[str] = ()) -> Chosen:
    """Select blocks, and name the smaller group wherever its complement gives the same fit.

    Thresholds in the `rounded` covariates are made as round as the data allow.
    """
    cells, intercept, holdout = prepared.cells, prepared.model.intercept, settings.holdout
    if holdout.share is not None:
        _check_holdout(prepared)
    if not prepared.model.terms:
        fitted = fisher_scoring(cells, (), intercept)
        dispersion = 1.0 if fitted.scaled else None
        return Chosen((), intercept, fitted, cells, dispersion, holdout, notes=tuple(holdout.notes))
    if holdout.share is not None and not cells.scaled:
        rough = settings.method.selector(prepared).select(cells)
        holdout = replace(holdout, dispersion=rough.dispersion)
    selector = settings.method.selector(prepared)

    def select(cells: Cells, known: float | None = None) -> Selection:
        return _capped(selector.select(cells, known), settings.max_effects)

    def oriented(selection: Selection) -> list[Block]:
        fit = with_round_cuts(selection.fit, prepared.layout, rounded, selection.dispersion)
        return orient(fit.blocks, prepared.layout, prepared.size, intercept)

    selection = select(holdout.choosing(cells))
    for _ in range(0 if cells.relinearise is None else 1 if cells.may_diverge else _CONFIRMATIONS):
        # A ratio or a quantile is linearised about the last choice, which is then made again.
        if not (last := selection.fit.blocks):
            break
        pilot = fisher_scoring(cells, last, intercept)
        # An arm with no events has an infinite ratio, about which its cells would weigh nothing.
        if cells.may_diverge and pilot.precision.min() <= cells.precision.min() / _MOST_SHRINKAGE:
            break
        cells, selection = pilot, select(holdout.choosing(pilot))
        if set(selection.fit.blocks) <= set(last):
            break
    blocks, recurrences = oriented(selection), {}
    if settings.resamples and blocks:
        resamples = _wild_bootstrap(holdout.choosing(cells), selection, intercept, settings)
        found = [set(oriented(select(own, selection.dispersion))) for own in resamples]
        recurrences = {b: sum(b in own for own in found) / len(found) for b in blocks}
    fitted = fisher_scoring(prepared.cells, blocks, intercept)
    orders = Counter(len(axes) for family in prepared.families for axes in family.terms)
    searched = holdout.choosing(cells), selection.fit.gram
    test = heterogeneity(*searched, selection.needed, orders, settings.seed)
    selective = holdout.share is None
    return Chosen(
        blocks,
        intercept,
        cells=fitted,
        null_cells=prepared.cells,
        dispersion=selection.dispersion if fitted.scaled else None,
        holdout=holdout,
        path=selection.path,
        recurrences=recurrences,
        notes=(*selection.notes, *holdout.notes),
        event=selection.event() if selective and selection.event and blocks else None,
        heterogeneity=test,
        alternatives=selection.alternatives(blocks) if selection.alternatives else {},
    )


def _check_holdout(prepared: Prepared) -> None:
    if prepared.looks:
        reason = (
            "`sequential`: each look would draw new noise, and be a new chance of a false alarm"
        )
    elif prepared.headline and prepared.headline.quantile is not None:
        reason = "`quantile`: a segment's own quantile would be read from the part that chose it"
    else:
        return
    raise TVModelError(f"`holdout` cannot be used with {reason}.")


def _capped(selection: Selection, most: int | None) -> Selection:
    """Drop the weakest block until at most `most` are left."""
    fit = selection.fit
    while most is not None and len(fit.blocks) > most:
        fit = fit.without(int(fit.gains.argmin()))
    if not (left := len(selection.fit.blocks) - len(fit.blocks)):
        return selection
    note = f"Left out {counted(left, 'weaker effect')}{TRIMMED}max_effects."
    return replace(selection, fit=fit, notes=(*selection.notes, note))


def _wild_bootstrap(
    cells: Cells, selection: Selection, intercept: bool, settings: Settings
) -> Iterator[Cells]:
    """Copies of the cells, each with a new draw of their own noise added."""
    fitted = Estimation.of(cells, selection.fit.blocks, intercept).fitted
    rng = np.random.default_rng([settings.seed, 2])
    for done in range(settings.resamples):
        stage(f"resample {done + 1} of {settings.resamples}")
        noise = cells.noise.draw(rng, fitted) * math.sqrt(selection.dispersion)
        yield replace(cells, response=cells.response + noise)
