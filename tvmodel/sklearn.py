"""Estimators in the conventions of scikit-learn, which the `sklearn` extra installs."""

from __future__ import annotations

import numbers
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import sparse

from tvmodel._types import Floats
from tvmodel.data.observations import observations
from tvmodel.data.query.derived import columns_of
from tvmodel.data.query.table import Table
from tvmodel.dsl.likelihoods import Multinomial
from tvmodel.dsl.losses import Logistic, Loss, Squared
from tvmodel.dsl.numeric import features
from tvmodel.errors import TVModelError, counted, listing
from tvmodel.learning.rounds import learn
from tvmodel.model import Model
from tvmodel.program.family import Family
from tvmodel.selection.result import Selection
from tvmodel.solution import Solution

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.model_selection import check_cv
    from sklearn.utils import multiclass, validation
except ImportError as error:
    raise ImportError(
        "tvmodel.sklearn needs scikit-learn: in tvmodel's clone, pip install '.[sklearn]'."
    ) from error

__all__ = ["TVClassifier", "TVRegressor"]

_VALUE, _WEIGHT = "(y)", "(sample_weight)"


class _InputError(TVModelError, ValueError):
    """scikit-learn's tools expect bad input to raise a ValueError."""


class _Estimator(BaseEstimator):  # type: ignore[misc]
    def __init__(
        self,
        model: Model | Literal["auto"] | None = None,
        lam: float | None = None,
        *,
        criterion: str = "cv",
        cv: Any = 5,
        rule: str = "min",
        offset: str | None = None,
        seed: int = 0,
    ) -> None:
        self.model, self.lam, self.criterion, self.cv = model, lam, criterion, cv
        self.rule, self.offset, self.seed = rule, offset, seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = not self._is_auto
        tags.input_tags.allow_nan = tags.input_tags.string = self._is_auto
        return tags

    @property
    def _is_auto(self) -> bool:
        return isinstance(self.model, str) and self.model == "auto"

    @property
    def _declared(self) -> Model | None:
        if self.model is None or isinstance(self.model, Model):
            return self.model
        if not self._is_auto:
            raise _InputError(
                f"model={self.model!r} is not a model or 'auto'; wrap the terms in tv.Model."
            )
        return None

    def _fit(self, x: Any, y: Floats, sample_weight: Any, groups: Any, classes: int = 0) -> None:
        frame = self._frame(x, reset=True)
        validation.check_consistent_length(frame, y, groups)
        weights = np.ones(len(y)) if sample_weight is None else _weights(sample_weight, len(y))
        added = pd.DataFrame({_VALUE: y, _WEIGHT: weights}, index=frame.index)
        rows, loss = pd.concat([frame, added], axis=1), self._loss(classes)
        measures: dict[str, Any] = {"value": _VALUE, "weight": _WEIGHT, "offset": self.offset}
        self.selection_: Selection | None = None
        try:
            if self._is_auto:
                self._check_defaults()
                search = {"seed": self.seed, **self._folds(frame, y, weights, groups)}
                self.selection_ = learn(rows, loss=loss, **measures, **search)
                self.solution_: Solution = self.selection_.solution
            else:
                columns = [column for column in frame.columns if column != self.offset]
                model = self._declared or Model(features("x", columns), weights="equal")
                model = replace(model, loss=loss) if classes else model
                problem = model.compile(observations(rows, **measures))
                if self.lam is None:
                    search = {"seed": self.seed, **self._folds(frame, y, weights, groups)}
                    self.selection_ = problem.select(self.criterion, rule=self.rule, **search)
                chosen = self.selection_
                self.solution_ = chosen.solution if chosen else problem.solve(self.lam or 0.0)
        except TVModelError as error:
            raise _InputError(f"{error} (X has {counted(len(y), 'sample')}.)") from error
        self.lam_, self.notes_ = self.solution_.lam, self.solution_.notes
        self.intercept_ = np.asarray(self.solution_.intercept)[()]
        self.coef_ = np.concatenate([own.to_numpy() for own in self.solution_.coef.values()]).T

    def _loss(self, classes: int) -> Loss:
        """The model's own; or for classes, the logistic or multinomial loss in its place."""
        loss = Squared() if self._declared is None else self._declared.loss
        if classes and (isinstance(loss, Logistic) or Family(loss).is_squared_error):
            kept = loss if isinstance(loss, Logistic) else Logistic()
            return Multinomial() if classes > 2 else kept
        if bool(classes) != isinstance(loss, Multinomial):
            raise _InputError(
                "TVClassifier fits tv.Logistic() or tv.Multinomial(), and TVRegressor no classes; "
                f"but the model's loss is {loss!r}."
            )
        return loss

    def _check_defaults(self) -> None:
        if self.lam is not None or (self.criterion, self.rule) != ("cv", "min"):
            raise TVModelError(
                "'auto' chooses the terms and λ together, by the least cross-validated score; "
                "leave lam, criterion and rule at their defaults."
            )

    def _folds(self, x: pd.DataFrame, y: Floats, weights: Floats, groups: Any) -> dict[str, Any]:
        """`cv` and `groups`, as the arguments of `select`."""
        cv = 5 if self.cv is None else self.cv
        if isinstance(cv, numbers.Integral):
            most = max(int(np.count_nonzero(weights)), 2)
            return {"folds": min(int(cv), most), "groups": groups}
        return {"folds": list(check_cv(cv).split(x, y, groups))}

    def _predict(self, x: Any, linear: bool = False) -> Floats:
        validation.check_is_fitted(self)
        return np.asarray(self.solution_.predict(self._frame(x, reset=False), linear=linear))

    def _frame(self, x: Any, reset: bool) -> pd.DataFrame:
        """The rows, with columns under the names that the model uses."""
        model = self._declared
        if self.model is not None and hasattr(x, "columns"):
            validation.validate_data(self, x, reset=reset, skip_check_array=True)
            frame = x if isinstance(x, pd.DataFrame) else columns_of(Table(x), x.columns)[0]
            has_names = any(isinstance(name, str) for name in frame.columns)
            if model is not None and all(map(Table(frame).has, self._wanted())):
                return frame
            if reset and has_names and not _are_numbered(self._wanted()):
                return frame  # so that the error names the column that is missing
        else:
            has_levels = self._is_auto or bool(model and model._specification.discrete)
            array = validation.validate_data(
                self,
                x,
                reset=reset,
                accept_sparse=False if self._is_auto else "csc",
                dtype=None if has_levels else np.float64,
                ensure_all_finite="allow-nan" if self._is_auto else True,
            )
            is_sparse = sparse.issparse(array)
            frame = _from_sparse(array) if is_sparse else pd.DataFrame(array).infer_objects()
        return frame.set_axis(self._names(frame.shape[1]), axis=1)

    def _wanted(self) -> list[Hashable]:
        """The model's columns in order of appearance, and then the offset."""
        covariates = () if self._declared is None else self._declared._specification.covariates
        names = [name for c in covariates for name in c.columns or [c.column]]
        return list(dict.fromkeys(names + ([] if self.offset is None else [self.offset])))

    def _names(self, width: int) -> list[Hashable]:
        """An array's columns: the fitted frame's; or x0, x1, ...; 0, 1, ...; or the model's own."""
        wanted, numbered = self._wanted(), [f"x{place}" for place in range(width)]
        fitted = list(getattr(self, "feature_names_in_", numbered))
        if self._declared is None:
            return fitted
        for names in (fitted, numbered, list(range(width))):
            if all(map(Table(pd.DataFrame(columns=names)).has, wanted)):
                return list(names)
        if len(wanted) == width and not _are_numbered(wanted):
            return wanted
        raise _InputError(
            f"X has {width} feature(s) with no names, but the model uses {listing(wanted)}; pass a "
            "frame with those columns, or an array with just those, in that order."
        )


class TVRegressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """A `model` under its own loss, at `lam`; or if that is None, at the λ that `select` chooses.

    X is a frame with the model's columns, or an array. With no model, it is the fused lasso on X's
    columns in order; "auto" is the model that `tv.learn` finds. `criterion`, `rule` and `seed` are
    those of `select`, and `cv` is a number of folds or a splitter. `offset` names a column of X.

    After `fit`, `solution_` is the `Solution`, `lam_` its λ, `coef_` its coefficients in one array,
    and `selection_` the `Selection` if there was one.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Fit the model to these rows. Those that share a label in `groups` stay in one fold."""
        values = validation.validate_data(self, y=y, y_numeric=True)
        self._fit(X, values.astype(float), sample_weight, groups)
        return self

    def predict(self, X: Any) -> Floats:
        """The fitted value of each row, on the scale of y."""
        return self._predict(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = isinstance(self.model, Model)  # it may use few columns
        tags.target_tags.positive_only = (
            isinstance(self.model, Model) and self.model.loss.domain[0] >= 0
        )
        return tags


class TVClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """The same for classes: two under the logistic loss, and more under the multinomial one.

    With two, η is the log odds of `classes_[1]`. With more, `coef_` has a row for each class.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Fit the model to these rows. Those that share a label in `groups` stay in one fold."""
        labels = validation.validate_data(self, y=y)
        multiclass.check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        weights = None if sample_weight is None else _weights(sample_weight, len(codes))
        if np.count_nonzero(np.bincount(codes, weights)) < 2:
            raise _InputError("y has only one class with any weight; two are needed.")
        self._fit(X, codes.astype(float), weights, groups, len(self.classes_))
        return self

    def decision_function(self, X: Any) -> Floats:
        """The log odds; or with more than two classes, each one's η."""
        eta = self._each_class(X)
        return eta[:, 1] - eta[:, 0] if len(self.classes_) == 2 else eta

    def predict_proba(self, X: Any) -> Floats:
        """A column for each of `classes_`."""
        return Multinomial().predict(self._each_class(X))

    def predict(self, X: Any) -> Any:
        """The likeliest class."""
        eta = self._each_class(X)
        if (lacking := np.isnan(eta).any(axis=1)).any():
            raise _InputError(f"X has a missing number (NaN) in {counted(lacking.sum(), 'row')}.")
        return self.classes_[eta.argmax(axis=1)]

    def _each_class(self, x: Any) -> Floats:
        """η. That of a class that had no usable row is minus infinity."""
        eta = self._predict(x, linear=True)
        if eta.ndim == 1:
            return np.column_stack([np.zeros(len(eta)), eta])
        found = np.full((len(eta), len(self.classes_)), -np.inf)
        found[:, self.solution_.intercept.index.astype(int)] = eta
        return found

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = isinstance(self.model, Model)
        return tags


def _weights(given: Any, count: int) -> Floats:
    weights = np.full(count, given) if np.isscalar(given) else np.asarray(given)
    if weights.shape != (count,):
        raise _InputError(f"sample_weight has the shape {weights.shape}; it needs ({count},).")
    if not weights.any():
        raise _InputError("Every sample_weight is zero; at least one must be non-zero.")
    return weights.astype(float)


def _are_numbered(names: list[Hashable]) -> bool:
    return all(str(name).removeprefix("x").isdigit() for name in names)


def _from_sparse(matrix: Any) -> pd.DataFrame:
    """Sparse columns whose other entries are zero. pandas's own conversion may make them NaN."""
    stored, columns = sparse.csc_array(matrix), {}
    for place, run in enumerate(map(slice, stored.indptr, stored.indptr[1:])):
        dense = np.bincount(stored.indices[run], stored.data[run], stored.shape[0])
        columns[place] = pd.arrays.SparseArray(dense.astype(float), fill_value=0.0)
    return pd.DataFrame(columns)
