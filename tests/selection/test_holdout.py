"""Intervals for groups that were chosen on other data."""

import itertools

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from benchmarks.tuning import LOSSES, holdout_trial
from tests.rates import assert_level


def chain(y, loss, level=None, **measures):
    level = np.repeat(np.arange(6), len(y) // 6) if level is None else level
    model = tv.Model(tv.ordinal("level"), penalty=tv.TV(0), loss=loss)
    return model.compile(tv.observations({"level": level, "y": y, **measures}, value="y"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The least λ tried")
@pytest.mark.parametrize("loss", LOSSES)
def test_intervals_cover_and_true_nulls_are_seldom_rejected(loss):
    first, second = itertools.tee(holdout_trial(loss, seed) for seed in itertools.count())
    assert_level((not hit for covers, _ in first for hit in covers), 0.05)
    assert_level((hit for _, rejected in second for hit in rejected), 0.05)


def test_a_groups_error_is_that_of_the_mean_of_the_rows_kept_back():
    y = np.repeat([0.0, 10.0], 3000) + np.random.default_rng(0).normal(0, 2, 6000)
    chosen = chain(y, tv.Squared()).select("bic", holdout=0.25)
    groups, jumps = chosen.to_frame("groups"), chosen.to_frame("jumps")
    assert list(groups) == ["term", "group", "levels", "estimate", "se", "low", "high"]
    kept = 250 * groups["levels"].map(len)
    assert groups["se"].tolist() == pytest.approx((2 / np.sqrt(kept)).tolist(), rel=0.1)
    estimates, errors = (groups.set_index("group")[own] for own in ("estimate", "se"))
    for jump in jumps.itertuples():
        assert jump.estimate == pytest.approx(estimates[jump.neighbour] - estimates[jump.group])
        assert jump.se == pytest.approx(np.hypot(errors[jump.neighbour], errors[jump.group]))
    assert "1,500 rows" in chosen.notes[0]


def test_a_group_with_no_events_gets_garwoods_bound():
    y = np.r_[np.zeros(300), np.random.default_rng(0).poisson(5, 300)]
    groups = chain(y, tv.Poisson()).select("bic", holdout=0.5).to_frame("groups")
    empty = groups[groups["levels"].map(lambda own: 0 in own)].iloc[0]
    assert empty["low"] == -np.inf
    assert np.exp(empty["high"]) == pytest.approx(3.689 / (50 * len(empty["levels"])), rel=0.01)
    assert np.isfinite(groups["low"]).any()


def test_counts_with_one_row_for_each_level_are_thinned():
    y = np.random.default_rng(0).poisson(np.repeat([20.0, 60.0], 30))
    chosen = chain(y, tv.Poisson(), np.arange(60)).select("bic", holdout=0.5)
    assert "data thinning" in chosen.notes[0]
    largest = chosen.to_frame("jumps").sort_values("p_value").iloc[0]
    assert largest["low"] < np.log(3) < largest["high"]


def test_rows_of_one_user_count_as_one():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"user": np.repeat(np.arange(200), 10)})
    rows = rows.assign(level=rows["user"] % 2, y=rng.normal(size=200)[rows["user"]])
    rows["y"] += 5 * rows["level"]
    problem = tv.Model(tv.ordinal("level")).compile(tv.observations(rows, value="y"))
    groups = problem.select("bic", holdout=0.5, groups="user").to_frame("groups")
    assert groups["se"].tolist() == pytest.approx([50**-0.5] * 2, rel=0.3)


def test_intervals_need_a_holdout_and_a_loss_that_fits_a_mean():
    y = np.repeat([0.0, 3.0], 30) + np.random.default_rng(0).normal(size=60)
    with pytest.raises(tv.TVModelError, match=r"holdout=0\.5"):
        chain(y, tv.Squared()).select("bic").to_frame("groups")
    with pytest.raises(tv.TVModelError, match="fits a mean"):
        chain(y, tv.Quantile(0.5)).select("bic", holdout=0.5)


def test_a_gamma_groups_error_follows_its_own_shape():
    y = np.repeat([1.0, 9.0], 60) * np.random.default_rng(0).gamma(2, 0.5, 120)
    errors = [
        chain(y, tv.Gamma(), np.arange(120) // 60)
        .select("bic", holdout=0.5, seed=seed)
        .to_frame("groups")["se"]
        .mean()
        for seed in range(8)
    ]
    assert np.mean(errors) == pytest.approx((y / np.repeat([1, 9], 60)).std() / 30**0.5, rel=0.12)
