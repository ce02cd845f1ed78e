"""Tests of a stated rate of errors, with enough trials to tell it from a broken one."""

from scipy.stats import binom


def assert_rate(errors, stated, broken, trials=None):
    """Require no more errors than the `stated` rate gives 199 times in 200.

    The trials must be so many that the `broken` rate would fail nine times in ten. If their number
    is given, the last ones are skipped once they cannot change the verdict.
    """
    errors = list(errors) if trials is None else errors
    trials = trials or len(errors)
    most, count = binom.ppf(0.995, trials, stated), 0
    assert binom.cdf(most, trials, broken) < 0.1, "too few trials to fail"
    for done, error in enumerate(errors, 1):
        count += bool(error)
        assert count <= most, f"{count} errors in {done} of {trials} trials"
        if count + trials - done <= most:
            return
    raise AssertionError(f"fewer than {trials} trials")


def assert_level(alarms, level, trials=None):
    """Require false alarms at `level`. Broken is what would turn a level of 5% into 20%.

    A high level needs fewer trials than 5% does, since the two rates are then further apart.
    """
    assert_rate(alarms, level, broken=1 - (1 - level) ** 4.35, trials=trials)
