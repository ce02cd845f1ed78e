"""All that is decided before the rows are grouped: which covariates, and where to cut them."""

from __future__ import annotations

from dataclasses import dataclass

from tvmodel.data.experiment.two_arms import TwoArms
from tvmodel.data.query.counting import ROWS_TO_SEE, count_levels, count_rows
from tvmodel.data.tabulation import Data
from tvmodel.dsl.specification import Specification
from tvmodel.errors import TVModelError
from tvmodel.summary.inference.holdout import Holdout
from tvmodel.summary.prepare.cuts import Cuts
from tvmodel.summary.prepare.engine_screening import screen_in_engine
from tvmodel.summary.prepare.screening import TermFamily
from tvmodel.summary.prepare.tidying import as_identifier


@dataclass(frozen=True, eq=False)
class Plan:
    """The terms that are `kept`. Those `screened_out` still count towards false alarms.

    If the outcome is to be adjusted for the covariates, `adjusting` is the seed of the folds.
    """

    kept: Specification
    cuts: Cuts
    screened_out: tuple[TermFamily, ...]
    notes: tuple[str, ...]
    adjusting: int | None

    @staticmethod
    def of(
        model: Specification, data: Data, cuts: bool, holdout: Holdout, adjusting: int | None
    ) -> Plan:
        """Survey the covariates in the engine, and decide. With `cuts`, choose inferred bins."""
        if not isinstance(data, TwoArms):
            if adjusting is not None:
                raise TVModelError("adjust=True needs an experiment's arms; these data have none.")
            return Plan(model, Cuts.first(model, data.table) if cuts else Cuts(), (), (), None)
        model, notes = _without_identifiers(model, data)
        first = Cuts.first(model, data.table) if cuts else Cuts()
        screened = screen_in_engine(first.declared(model), data)
        notes += screened.notes
        if screened.screened_out and holdout.share is not None:
            notes.append("That screening saw the held-out information too.")
        return Plan(screened.model, first, screened.screened_out, tuple(notes), adjusting)

    @property
    def model(self) -> Specification:
        """The terms to group by, with their present cuts."""
        return self.cuts.declared(self.kept)


def _without_identifiers(model: Specification, data: Data) -> tuple[Specification, list[str]]:
    """Leave out now, before they make a cell of every row, the identifiers that `tidy` would."""
    nominal = [covariate for covariate in model.covariates if covariate.topology == "nominal"]
    seen = count_levels(data.table, nominal, ROWS_TO_SEE)
    suspects = [c for c in nominal if as_identifier(seen[c.name], ROWS_TO_SEE)]
    if not suspects:
        return model, []
    rows, levels = count_rows(data.table, suspects[0]), count_levels(data.table, suspects)
    reasons = {name: why for name, count in levels.items() if (why := as_identifier(count, rows))}
    kept = [covariate.name for covariate in model.covariates if covariate.name not in reasons]
    return model.within(kept), [f"Left out {name}: {why}." for name, why in reasons.items()]
