"""Tests of a stated rate of errors, with enough trials to tell it from a broken one."""

import math
import warnings

_FALSE_FAILURE, _FALSE_PASS = 0.005, 0.1


def assert_rate(errors, stated, broken):
    """Wald's sequential test, which takes as many trials as it needs from `errors`.

    The `stated` rate fails once in 200 times, and the `broken` one nine times in ten.
    """
    evidence, count = 0.0, 0
    with warnings.catch_warnings():
        # A healthy experiment has a mismatch once in a thousand trials.
        warnings.filterwarnings("ignore", "Sample-ratio mismatch")
        for done, error in enumerate(errors, 1):
            count += bool(error)
            evidence += math.log(broken / stated if error else (1 - broken) / (1 - stated))
            assert evidence < -math.log(_FALSE_FAILURE), f"{count} errors in {done} trials"
            if evidence < math.log(_FALSE_PASS):
                return
    raise AssertionError("the trials ran out before the rate was known")


def assert_level(alarms, level):
    """Require false alarms, or intervals that miss, at `level`. Broken is twice the chances.

    A high level needs fewer trials than 5% does: about 25 at 30%, against 140.
    """
    assert_rate(alarms, level, broken=1 - (1 - level) ** 2)
