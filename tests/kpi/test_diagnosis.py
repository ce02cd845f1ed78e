import itertools
import json

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from benchmarks import incidents, uneven
from tests.rates import assert_level, assert_rate

MODEL = tv.Model(sum(map(tv.nominal, "abc")) ** 3)


def totals(rate=lambda f: 0, volume=lambda f: 1, periods=2, size=20_000, seed=0):
    """Orders and visits on 5 × 4 × 3 cells. The last period gets `rate` and `volume`."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        itertools.product(range(5), range(4), range(3), range(periods)), columns=[*"abc", "week"]
    )
    last = frame["week"] == periods - 1
    visits = rng.poisson(size / (1 + frame["b"]) * np.where(last, volume(frame), 1))
    return frame.assign(
        visits=visits, orders=rng.binomial(visits, 0.1 + 0.05 * frame["a"] + last * rate(frame))
    )


def diagnose(frame, model=MODEL, **options):
    last = frame["week"].max()
    given = {
        "numerator": "orders",
        "denominator": "visits",
        "period": "week",
        "before": range(last),
        "after": last,
    }
    given |= {"level": 1e-3, **options}
    found = tv.diagnose(frame, model, **given)
    check_against_the_rows(found, frame, given["denominator"])
    return found


def check_against_the_rows(found, frame, denominator):
    """The change, and each cause's figures before and after, are those that pandas adds up."""
    after = frame["week"] == frame["week"].max()

    def figures(kind, inside):
        for half in (~after, after):
            orders, visits = frame.loc[half & inside, ["orders", "visits"]].sum()
            if kind == "mix":
                yield visits / frame.loc[half, "visits"].sum()
            elif denominator is None:
                yield orders / frame.loc[half, "week"].nunique()
            else:
                yield orders / visits if visits else np.nan

    assert found.change == pytest.approx(np.diff([*figures("rate", True)])[0], rel=1e-10)
    for cause in found.causes:
        inside = np.all([frame[name].isin(levels) for name, levels in cause.where.items()], axis=0)
        expected = pytest.approx([*figures(cause.kind, inside)], nan_ok=True)
        assert [cause.before, cause.after] == expected


def causes(found):
    return [(cause.kind, dict(cause.where)) for cause in found.causes]


def kpi(frame):
    sums = frame.groupby("week")[["orders", "visits"]].sum()
    return (sums["orders"] / sums["visits"]).to_numpy()


def test_simpsons_paradox_is_a_mix_cause_and_no_rate_cause():
    frame = pd.DataFrame(
        {
            "a": list("xyxy"),
            "week": [0, 0, 1, 1],
            "visits": [9000, 1000, 6000, 4000],
            "orders": [900, 20, 606, 84],
        }
    )
    found = diagnose(frame, tv.Model(tv.nominal("a")))
    assert found.change == pytest.approx(0.069 - 0.092)
    assert (causes(found), found.rate.effects) == ([("mix", {"a": ("y",)})], [])
    assert found.causes[0].contribution == pytest.approx(0.3 * (0.02 - 0.1))


@pytest.mark.parametrize("effect", ["absolute", "relative"])
def test_a_third_order_rate_cause_gets_its_share_of_the_change(effect):
    frame = totals(lambda f: -0.1 * (f["a"] == 2) * (f["b"] == 0) * (f["c"] == 1))
    found = diagnose(frame, effect=effect)
    assert causes(found) == [("rate", {"a": (2,), "b": (0,), "c": (1,)})]
    assert found.change == pytest.approx(np.diff(kpi(frame))[0])
    assert found.causes[0].contribution == pytest.approx(
        -0.1 / 15 / (1 + 1 / 2 + 1 / 3 + 1 / 4), rel=0.1
    )
    assert (found.causes[0].before, found.causes[0].after) == pytest.approx((0.2, 0.1), abs=0.01)


def test_causes_are_ranked_in_the_direction_of_the_change():
    frame = totals(
        lambda f: -0.06 * (f["c"] == 0) + 0.04 * (f["b"] == 1), lambda f: 1 + 0.3 * (f["a"] == 0)
    )
    assert causes(diagnose(frame)) == [
        ("rate", {"c": (0,)}),
        ("mix", {"a": (0,)}),
        ("rate", {"b": (1,)}),
    ]


def test_contributions_are_the_planted_ones_and_leave_the_shared_change_unexplained():
    """The rows have no noise. Volumes stand still, so each part is a share times a change."""
    frame = totals().assign(visits=lambda f: 600_000 // (1 + f["b"]))
    planted = -0.06 * (frame["c"] == 0) + 0.04 * (frame["b"] == 1) + 0.005
    rates = 0.1 + 0.05 * frame["a"] + frame["week"] * planted
    found = diagnose(frame.assign(orders=np.rint(frame["visits"] * rates)))
    assert causes(found) == [("rate", {"c": (0,)}), ("rate", {"b": (1,)})]
    assert [cause.contribution for cause in found.causes] == pytest.approx([-0.06 / 3, 0.04 * 0.24])
    assert found.unexplained == pytest.approx(0.005)


def test_a_large_segment_is_named_when_it_is_the_one_that_moved():
    found = diagnose(totals(lambda f: -0.05 * (f["b"] == 0), size=20_000).query("b < 2"))
    assert causes(found) == [("rate", {"b": (0,)})]
    assert found.rate.baseline == pytest.approx(0, abs=0.005)


def test_a_change_that_all_segments_share_has_no_cause_and_is_shown():
    found = diagnose(totals(lambda f: -0.03))
    assert (found.causes, found.unexplained) == ([], pytest.approx(-0.03, abs=0.002))
    assert "shared by all segments" in str(found)


@pytest.mark.parametrize("week", [0, 1])
def test_a_segment_in_one_period_only_is_a_mix_cause(week):
    frame = totals()
    found = diagnose(frame[(frame["a"] != 4) | (frame["week"] == week)])
    assert causes(found) == [("mix", {"a": (4,)})]
    assert found.causes[0].contribution == pytest.approx(found.change, rel=0.1)


def test_sparse_and_zero_counts_raise_no_cause_and_hide_none():
    rng = np.random.default_rng(0)
    frame = totals(periods=5, size=12)
    quiet = frame.assign(orders=rng.binomial(frame["visits"], 0.01))
    assert diagnose(quiet, level=0.05).causes == []
    hit = (frame["a"] == 1) & (frame["week"] == 4)
    assert causes(diagnose(frame.assign(orders=rng.binomial(frame["visits"], 0.6 * hit)))) == [
        ("rate", {"a": (1,)})
    ]


def test_a_plain_total_is_compared_period_for_period():
    frame = totals(volume=lambda f: 1 - 0.5 * (f["a"] == 3) * (f["c"] == 2), periods=4)
    found, sums = diagnose(frame, denominator=None), frame.groupby("week")["orders"].sum()
    assert found.change == pytest.approx(sums[3] - sums[:3].mean())
    assert causes(found) == [("rate", {"a": (3,), "c": (2,)})]
    assert (found.rate.effects[0].estimate, found.mix.effects) == (
        pytest.approx(-0.5, abs=0.03),
        [],
    )
    assert found.causes[0].contribution == pytest.approx(found.change, rel=0.2)


def test_a_total_that_can_be_negative_is_compared_by_differences():
    frame = totals(size=100)
    frame["orders"] = (
        np.random.default_rng(0).normal(size=len(frame)) - 30 * (frame["b"] == 2) * frame["week"]
    )
    assert causes(diagnose(frame, denominator=None))[0] == ("rate", {"b": (2,)})


def raw_rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.integers(3, size=30_000) for name in "abc"}).assign(
        week=np.arange(30_000) % 2, visits=1
    )
    return frame.assign(orders=rng.exponential(10 - 3 * (frame["a"] == 1) * frame["week"]))


@pytest.mark.parametrize(
    ("frame", "source"),
    [
        (totals(lambda f: -0.05 * (f["a"] == 1)), "the counts"),
        (totals(lambda f: -0.05 * (f["a"] == 1), periods=4), "among 3 earlier periods"),
        (
            totals(lambda f: -0.05 * (f["a"] == 1)).assign(orders=lambda f: f["orders"] * 9.99),
            "the residuals",
        ),
        (raw_rows(), "the scatter of the rows"),
    ],
)
def test_the_source_of_the_noise_is_chosen_and_named(frame, source):
    found = diagnose(frame)
    assert causes(found) == [("rate", {"a": (1,)})]
    assert source in " ".join(found.rate.notes)
    assert source in " ".join(found.notes)


def table(before, after, visits=1):
    count = len(before)
    columns = {
        "a": [*range(count)] * 2,
        "week": [0] * count + [1] * count,
        "orders": [*before, *after],
    }
    return pd.DataFrame(columns).assign(visits=np.resize(visits, 2 * count))


@pytest.mark.parametrize("denominator", ["visits", None])
def test_whole_dollars_are_not_taken_for_counts(denominator):
    rng, model = np.random.default_rng(0), tv.Model(tv.nominal("a"))
    visits = rng.integers(200, 1000, 8)
    frames = (table(*np.rint(rng.gamma(visits, 50.0, (2, 8))), visits) for _ in itertools.count())
    found = (diagnose(frame, model, denominator=denominator, level=0.3) for frame in frames)
    assert_level((own.causes for own in found), 0.3)


def test_a_shift_in_mix_is_no_part_of_the_average_change_in_rate():
    frame = table([900, 100], [500, 180], [9000, 5000, 5000, 9000])
    assert diagnose(frame, tv.Model(tv.nominal("a"))).rate.average.estimate == pytest.approx(
        0, abs=1e-12
    )


@pytest.mark.parametrize(
    ("before", "after"),
    [([900, 100], [500, 180]), ([100, 0], [0, 20]), ([0, 0, 0, 0], [100, 0, 0, 0])],
)
def test_the_segment_that_moved_with_a_total_is_the_one_named(before, after):
    found = diagnose(table(before, after), tv.Model(tv.nominal("a")), denominator=None)
    assert dict(found.causes[0].where) == {"a": (0,)}


def test_wandering_segments_are_not_causes():
    frame = totals(periods=5, size=1e6)
    frame["orders"] = np.rint(
        frame["orders"] * np.random.default_rng(1).normal(1, 0.03, len(frame))
    )
    assert diagnose(frame).causes == []


def test_example_3_is_usually_exact():
    misses = (not uneven.is_example3_right(seed) for seed in itertools.count())
    assert_rate(misses, stated=0.055, broken=0.25)


def test_unchanged_periods_keep_to_the_level():
    alarms = (uneven.example3(seed, growth=0, level=0.3).causes for seed in itertools.count())
    assert_level(alarms, 0.3)


def test_an_unevenly_hit_segment_is_usually_named_whole():
    assert sum(map(uneven.is_named, range(1, 12, 2))) >= 4


def test_real_incidents_are_mostly_named(outside):
    labels = json.loads((outside / "incidents" / "labels.json").read_text(encoding="utf-8"))[::6]
    hits, _, missed = incidents.score(outside / "incidents", labels)
    assert hits >= missed


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"after": 7}, "after=7 is not in column 'week'; it holds 0 and 1"),
        ({}, {"before": [0, 1]}, "1 is both before and after"),
        ({}, {"before": []}, "before is empty"),
        ({}, {"numerator": "order"}, "Did you mean 'orders'"),
        ({}, {"noise": "periods"}, "two or more periods"),
        ({"visits": -1}, {}, "denominator='visits' holds -1"),
        ({"visits": 0}, {}, "Period 0 has no visits"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    with pytest.raises(tv.TVModelError, match=message):
        diagnose(totals().assign(**change), **options)
