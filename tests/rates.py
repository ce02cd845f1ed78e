"""Tests of a stated rate of errors, with enough trials to tell it from a broken one."""

from scipy.stats import binom


def assert_rate(errors, stated, broken):
    """Require no more errors than the `stated` rate gives 199 times in 200.

    The trials must be so many that the `broken` rate would fail nine times in ten.
    """
    errors = list(map(bool, errors))
    most = binom.ppf(0.995, len(errors), stated)
    assert binom.cdf(most, len(errors), broken) < 0.1, "too few trials to fail"
    assert sum(errors) <= most, f"{sum(errors)} errors in {len(errors)} trials"


def assert_level(alarms, level):
    """Require false alarms at `level`. Broken is what would turn a level of 5% into 20%.

    A high level needs fewer trials than 5% does, since the two rates are then further apart.
    """
    assert_rate(alarms, level, broken=1 - (1 - level) ** 4.35)
