"""Caps at either end, and effects that they must not make."""

import numpy as np
import pytest

import tvmodel as tv
from benchmarks import analyses
from benchmarks.analyses import trial

PLANS = tv.Model(tv.nominal("plan"))


def rows(each=1):
    frame, rng = analyses.users(0, 6000, each)
    return frame.assign(y=rng.standard_t(2, 6000), d=rng.integers(1, 5, 6000))


@pytest.mark.parametrize(
    ("cap", "ends"),
    [
        ((0.02, 0.97), (0.02, 0.97)),
        (0.05, (0.05, 1)),
        ([None, 0.9], (0, 0.9)),
        ((0.1, None), (0.1, 1)),
    ],
)
def test_either_end_is_cut_at_numpys_quantile(cap, ends):
    frame = rows(each=3)
    totals = frame.groupby("user").agg(y=("y", "sum"), arm=("arm", "first"))
    for table, options in ((frame, {}), (totals, {"unit": "user", "per": "unit"})):
        own = tv.Model().fit(trial(frame, cap=cap, **options))
        theirs = tv.Model().fit(trial(table.assign(y=table["y"].clip(*table["y"].quantile(ends)))))
        assert (own.average.estimate, own.average.se) == pytest.approx(
            (theirs.average.estimate, theirs.average.se)
        )
        whole = tv.Model().fit(trial(table)).average.estimate
        assert f"Without the cap, the average would be {whole:+.3g}." in own.notes


def test_a_ratios_rows_keep_their_ratio():
    """Treatment's orders are more, at the same price."""
    frame = rows().assign(d=lambda f: f["d"] * (1 + f["arm"]))
    frame["y"] = (20 + frame["habit"] / 1000) * frame["d"]
    fit = tv.Model().fit(trial(frame, denominator="d", cap=0.8))
    assert (fit.segments[0].control, fit.segments[0].treatment) == pytest.approx((20, 20), abs=1e-3)
    with pytest.raises(tv.TVModelError, match="scaled towards zero"):
        trial(frame, denominator="d", cap=(0.1, 0.9))


def test_an_infinite_value_is_capped_and_has_no_uncapped_average():
    frame = rows()
    frame.loc[0, "y"] = np.inf
    for options in ({}, {"denominator": "d"}):
        fit = PLANS.fit(trial(frame, cap=0.99, **options))
        assert np.isfinite(fit.average.interval).all()
        assert not any("Without the cap" in note for note in fit.notes)


def test_a_segment_that_the_cap_made_fails_a_check_that_gives_its_uncapped_effect():
    frame, rng = analyses.users(0, 40_000)
    usual = frame["plan"].map({"free": 10, "plus": 30, "pro": 500})
    frame["y"] = usual * rng.gamma(20, 1 / 20, len(frame)) * (1 + 0.2 * frame["arm"])
    fit = PLANS.fit(trial(frame, effect="relative", cap=0.95))
    (failed,) = (check for check in fit.checks if not check.passed)
    control, treated = frame[frame["plan"] == "pro"].groupby("arm")["y"].mean()
    assert f"where plan = pro, whose effect would be {treated / control - 1:+.1%}" in failed.message


@pytest.mark.parametrize("cap", [(0.9, 0.1), (0.1, 0.5, 0.9), "0.9"])
def test_a_cap_that_is_no_quantile_or_pair_is_refused(cap):
    with pytest.raises(tv.TVModelError, match="cap="):
        trial(rows(), cap=cap)
