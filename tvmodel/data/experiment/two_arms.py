"""What an experiment's rows and its aggregates share."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._types import Floats
from tvmodel.data.checks import Check
from tvmodel.data.experiment.arms import Arms
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.experiment.contrast import Metric
from tvmodel.data.experiment.groups import Groups, crossed
from tvmodel.data.experiment.units import number_labels
from tvmodel.data.experiment.variances import ESTIMATORS
from tvmodel.data.levels.layout import Layout
from tvmodel.data.levels.matching import match
from tvmodel.data.query.grouping import Declared
from tvmodel.data.query.table import Table
from tvmodel.dsl.levels import spelling
from tvmodel.errors import TVModelError, check_choice, check_number, listing, visible

EFFECTS = ("absolute", "relative")
BETTER = ("higher", "lower")


def describe_metric(
    name: str, effect: str, variance: Any, arms: Arms, total: Floats, exposure: Floats
) -> Metric:
    """The metric, given each arm's `total` and `exposure`."""
    check_choice("effect", effect, EFFECTS)
    for label, amount, weight in zip(arms.names, total, exposure, strict=True):
        if not weight > 0:
            raise TVModelError(
                f"Arm {label!r} is empty: it has no row with a usable {name}; "
                "check the data, or choose another arm."
            )
        if effect == "relative" and not amount > 0:
            raise TVModelError(
                f"effect='relative' needs positive means, but {name} averages {amount / weight:g} "
                f"in arm {label!r}; use effect='absolute'."
            )
    shift = float(total.sum() / exposure.sum())
    metric = Metric(name, effect == "relative", shift)
    if not isinstance(variance, str):
        return replace(metric, known=_known(variance, arms))
    check_choice("variance", variance, list(ESTIMATORS))
    return replace(metric, variance=ESTIMATORS[variance])


def find_columns(table: Table, names: Any, role: str) -> tuple[Hashable, ...]:
    """The columns that an argument names: none, one, or a list."""
    if names is None:
        return ()
    several = pd.api.types.is_list_like(names) and not (
        isinstance(names, tuple) and names in table.columns
    )
    return tuple(dict.fromkeys(table.find(name, role) for name in (names if several else [names])))


def _known(variance: Any, arms: Arms) -> tuple[float, float]:
    """The user's variances as (control, treatment)."""
    if isinstance(variance, Mapping):
        keys: list[Hashable] = list(variance)
        try:
            variance = [variance[match("arm", name, "variance", keys)[0]] for name in arms.names]
        except TVModelError:
            raise TVModelError(
                f"variance has {listing(keys)}; it needs a value for each of {listing(arms.names)}."
            ) from None
    pair = list(variance) if isinstance(variance, Sequence | np.ndarray) else [variance] * 2
    if len(pair) != 2:
        raise TVModelError(
            f"variance has {len(pair)} values; give one number, one for each arm, or a column."
        )
    return check_number("variance", pair[0], 1e-300), check_number("variance", pair[1], 1e-300)


@dataclass(frozen=True)
class Design:
    """What the user said of the experiment, beyond its columns.

    It `is_declared` if strata, propensities or an allocation say how the arms were assigned. A
    sequential test has `planned_rows`. The metric is an amount for each `per`. With a `unit`, there
    are so many `units` in each arm.
    """

    better: str
    planned_rows: float | None
    is_declared: bool
    per: str = "row"
    unit: str | None = None
    units: tuple[float, float] | None = None

    @staticmethod
    def of(better: str, sequential: float | None, is_declared: bool) -> Design:
        """Check the arguments."""
        check_choice("better", better, BETTER)
        planned = None if sequential is None else check_number("sequential", sequential, 10)
        return Design(better, planned, is_declared)


@dataclass(frozen=True, eq=False, repr=False)
class TwoArms:
    """What an experiment is, however its rows are given."""

    table: Table
    arms: Arms
    metric: Metric
    design: Design
    notes: tuple[str, ...]
    split: Check | None
    """The test of the arms' sizes, if there is a plan to test them against."""

    @property
    def checks(self) -> tuple[Check, ...]:
        """The health checks that need no covariates."""
        return (self.split,) if self.split else ()

    def compared(
        self, layout: Layout, groups: Groups, strata: pd.DataFrame, notes: Sequence[str]
    ) -> Comparison:
        """The comparison of these groups. `strata` has a column for each that defines a stratum."""
        if self.metric.known is not None:
            known = np.array(self.metric.known)[groups.arm] * groups.squared_mass
            groups = replace(groups, known=known)
        said = tuple(dict.fromkeys([*self.notes, *notes]))
        found = Comparison(layout, self.metric, groups, said)
        if strata.columns.empty:
            return found
        stratum = crossed(*(number_labels(column) for _, column in strata.items()))[0]
        return found.stratified(stratum, " and ".join(map(str, strata.columns)))

    def tabulate(self, covariates: Sequence[Declared]) -> Comparison:
        """Sum up the rows by cell and arm."""
        raise NotImplementedError

    @property
    def title(self) -> str:
        """What is compared, in words."""
        control, treatment = map(spelling, self.arms.names)
        kind = "Relative effect" if self.relative else "Effect"
        return f"{kind} on {self.metric.name} of {self.arms.column} = {treatment} against {control}"

    @property
    def relative(self) -> bool:
        """Whether the response is a log ratio."""
        return self.metric.relative

    def __repr__(self) -> str:
        return f"<{type(self).__name__.lower()}: {visible(self.title)}>"
