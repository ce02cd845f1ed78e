"""The laws of a series' noise, against dense generalised least squares."""

import numpy as np
import pytest

from tvmodel.kpi.history.series import Series
from tvmodel.kpi.history.wander import Moments, laws_for

RNG = np.random.default_rng(0)
TIMES, VARIANCE = np.arange(30), RNG.uniform(0.5, 2, 30)
VALUES, STEP, KNOWN = RNG.normal(size=30).cumsum(), 1.0 * (TIMES >= 12), RNG.normal(size=(30, 2))
SERIES = Series(TIMES, VALUES, VALUES, VARIANCE, 0.0, 0.0)


def covariances():
    lags = np.abs(TIMES[:, None] - TIMES)
    for memory, shocks, _ in zip(*laws_for(30), strict=True):
        yield np.diag(VARIANCE) + np.median(VARIANCE) * shocks * memory**lags / (1 - memory**2)


def dense_fits(design):
    """For each law: the first coefficient, its error, the factor, and the restricted deviance."""
    for covariance in covariances():
        inverse = np.linalg.inv(covariance)
        gram = design.T @ inverse @ design
        fitted = np.linalg.solve(gram, design.T @ inverse @ VALUES)
        left, freedom = VALUES - design @ fitted, 30 - design.shape[1]
        factor = left @ inverse @ left / freedom
        logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1]
        error = np.sqrt(factor * np.linalg.inv(gram)[0, 0])
        yield fitted[0], error, factor, freedom * np.log(factor) + logs


def weights_of(deviances):
    weights = laws_for(30).prior * np.exp(-deviances / 2)
    return weights / weights.sum()


def test_a_verdict_is_that_of_each_laws_own_fit():
    verdict = Moments.of(SERIES, np.c_[VALUES, STEP], KNOWN).verdict()
    sizes, errors, _, deviances = np.array([*dense_fits(np.c_[STEP, KNOWN, np.ones(30)])]).T
    assert np.array(verdict[:3]) == pytest.approx(np.array([sizes, errors, weights_of(deviances)]))


def test_a_contrasts_error_is_the_mean_over_the_laws():
    loads = np.repeat([0, -1 / 5, 0, 1 / 4], [10, 5, 11, 4])
    *_, factors, deviances = np.array([*dense_fits(np.c_[KNOWN, np.ones(30)])]).T
    variances = factors * [loads @ own @ loads for own in covariances()]
    found = Moments.of(SERIES, VALUES[:, None], KNOWN).error_of(loads, VARIANCE)
    assert found**2 == pytest.approx(weights_of(deviances) @ variances)
