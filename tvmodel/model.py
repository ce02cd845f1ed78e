"""The model: a declaration that holds no data, and can be compiled or fitted on any."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from tvmodel.data.measurements import Measurements
from tvmodel.data.observations import Observations
from tvmodel.data.tabulation import Data, check_data
from tvmodel.dsl.losses import Loss, Squared, check_loss
from tvmodel.dsl.penalties.base import Penalty
from tvmodel.dsl.penalties.fusion import TV
from tvmodel.dsl.specification import Specification, specify
from tvmodel.dsl.terms import Terms
from tvmodel.errors import TVModelError, check_count, check_number
from tvmodel.fit import Fit, Fits
from tvmodel.io.blame import blaming_the_reader
from tvmodel.posing import Source, pose
from tvmodel.problem import Problem
from tvmodel.report.tables import align
from tvmodel.summary.effects import Family
from tvmodel.summary.prepare.own_segments import check_segments
from tvmodel.summary.selection import LEVELS, Settings
from tvmodel.summary.summarise import summarise


@dataclass(frozen=True, repr=False)
class Model:
    """Terms, the `penalty` of those that have none of their own, and the terms' `weights`.

    `weights` is "balanced", "equal" or a mapping from term name to number. Balanced weights take
    as many random draws as an error of 2% or less needs; `weight_samples` fixes the number.
    With no terms, `fit` gives the average and the health checks alone.
    A `loss` other than squared error is for `compile` on observations.

    `joint(u, graphs)` adds a penalty across terms, with weight 1. Each argument maps a term's name
    to its own. It returns a CVXPY expression, or a list of expressions and constraints.
    """

    terms: Terms | None = None
    _: KW_ONLY
    penalty: Penalty = field(default=TV(alpha=0.5), compare=False)
    weights: str | Mapping[str, float] = field(default="balanced", compare=False)
    intercept: bool = True
    weight_samples: int | None = None
    loss: Loss = field(default=Squared(), compare=False)
    joint: Callable[..., Any] | None = field(default=None, compare=False)
    _specification: Specification = field(init=False)

    def __post_init__(self) -> None:
        specification = specify(self.terms, self.penalty, self.weights, self.intercept)
        if self.joint is not None and not callable(self.joint):
            raise TVModelError(f"joint={self.joint!r} is not a function; give one of (u, graphs).")
        specification = replace(specification, loss=check_loss(self.loss), joint=self.joint)
        if self.weight_samples is not None:
            samples = check_count("weight_samples", self.weight_samples)
            specification = replace(specification, samples=samples)
        object.__setattr__(self, "_specification", specification)
        if isinstance(self.weights, Mapping):
            object.__setattr__(self, "weights", dict(self.weights))

    def compile(self, data: Data | Measurements) -> Problem:
        """The convex problem on these data, with the paper's τ̂ and M."""
        model, data = (
            self._specification,
            data if isinstance(data, Measurements) else check_data(data),
        )
        if not model.terms:
            raise TVModelError("The model has no terms; give at least one covariate.")
        source = Source(data, model) if isinstance(data, Observations | Measurements) else None
        with blaming_the_reader():
            return Problem(pose(model, data), model.weights is None, source)

    def fit(
        self,
        data: Data,
        *,
        method: str = "concise",
        level: float = 0.05,
        holdout: float | None = None,
        max_effects: int | None = None,
        seed: int = 0,
        criterion: str = "bic",
        resamples: int = 0,
        segments: Mapping[str, Mapping[str, Any]] | None = None,
        adjust: bool = False,
    ) -> Fit:
        """Sum up the data as a few effects.

        `method="concise"` is a stepwise search, calibrated so that `level` is the chance of
        reporting any effect when there is none. `method="paper"` is the published procedure, which
        picks λ by `criterion` ("bic" or "aic"). `holdout` is the share of the information kept back
        to measure the effects. With `resamples`, each effect says how often it was found again.
        `segments` names groups of your own to measure as well, each by a value, a list of values
        or a `pd.Interval` for some columns. With `adjust`, what the model's terms predict of the
        outcome is taken out of it, which shortens the intervals.
        """
        settings = Settings.of(
            method, level, holdout, max_effects, seed, criterion, resamples, adjust
        )
        model = self._specification.summarisable("fit")
        with blaming_the_reader():
            return Fit(summarise(model, check_data(data), settings, check_segments(segments)))

    def fit_all(
        self,
        data: Iterable[Data],
        *,
        familywise: bool = False,
        level: float = 0.05,
        **settings: Any,
    ) -> Fits:
        """`fit` on each of several metrics or arms, such as `tv.experiments` gives.

        With `familywise`, `level` is the chance of a false alarm in any of them.
        """
        each = [check_data(own) for own in (data if isinstance(data, Iterable) else [data])]
        if not each:
            raise TVModelError("There is nothing to fit; give at least one experiment.")
        level = check_number("level", level, *LEVELS) / (len(each) if familywise else 1)
        fits = (self.fit(own, level=max(level, LEVELS[0]), **settings) for own in each)
        return Fits(Family(tuple(fit._content for fit in fits), bool(familywise)))

    def __repr__(self) -> str:
        rows = [["term", "topology", "penalty", "weight"]]
        for term in self._specification.terms:
            first, *others = term.covariates
            topology = (
                " × ".join(c.topology for c in term.covariates) if others else first.describe()
            )
            weight = "balanced" if term.weight is None else f"{term.weight:g}"
            rows.append([term.name, topology, repr(term.penalty), weight])
        if self.joint is not None:
            rows.append(["(joint)", "", getattr(self.joint, "__name__", "function"), "1"])
        heading = f"Model with {'an' if self.intercept else 'no'} intercept"
        heading += "" if self._specification.has_squared_loss else f", under the loss {self.loss!r}"
        return "\n  ".join([heading, *align(rows, left=4)])
