"""What an experiment's rows and its aggregates share."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.experiment.arms import Arms
from tvmodel.data.experiment.contrast import Metric
from tvmodel.data.experiment.variances import ESTIMATORS
from tvmodel.data.levels.matching import match
from tvmodel.data.query.table import Table
from tvmodel.dsl.levels import spelling
from tvmodel.errors import TVModelError, check_choice, check_number, listing

EFFECTS = ("absolute", "relative")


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


@dataclass(frozen=True, eq=False, repr=False)
class TwoArms:
    """What an experiment is, however its rows are given."""

    table: Table
    arms: Arms
    metric: Metric
    notes: tuple[str, ...]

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
        return f"<{type(self).__name__.lower()}: {self.title}>"
