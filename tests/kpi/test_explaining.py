"""Between two periods: the scale, what history excuses, tables of single events, and funnels."""

import itertools

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from benchmarks import events
from benchmarks.events import LAST_WEEKS, diagnosed, hit, store
from tests.rates import assert_rate
from tvmodel.cli import main

STRICT = {**LAST_WEEKS, "level": 1e-3}


def labels(found):
    return [cause.label for cause in found.causes]


@pytest.mark.parametrize("periods", [{}, LAST_WEEKS], ids=["found", "given"])
def test_a_shared_change_seldom_has_a_cause(periods):
    scales = itertools.cycle(["ratio", "difference"])
    blamed = (events.blames_a_segment(next(scales), periods, seed) for seed in itertools.count())
    assert_rate(blamed, 0.05, 0.3)


def test_an_explicit_scale_is_kept():
    rows = store(0, hit({}, 0.5, 56))
    assert labels(diagnosed(rows, effect="relative", **STRICT)) == []
    assert labels(diagnosed(rows, effect="absolute", **STRICT)) != []


def test_a_cause_is_told_from_a_shared_fall():
    rows = store(0, lambda *given: hit({}, 0.7, 56)(*given) * hit({"a": "a2"}, 0.6, 56)(*given))
    assert labels(diagnosed(rows, **STRICT)) == ["a = a2"]


def test_a_segment_that_always_swings_is_excused_and_named():
    def swinging(rows, rng):
        weeks = np.array([1.0, 0.8, 1.15, 0.85, 0.95, 1.2, 0.8, 1.1, 0.9])
        path = np.interp(rows["n"], 7 * np.arange(9) + 3, weeks)
        return np.where(rows["a"] == "a1", path, 1)

    rows = store(0, swinging)
    found = diagnosed(rows, **STRICT)
    assert (labels(found), any(own.endswith("periods: a = a1.") for own in found.notes)) == (
        [],
        True,
    )
    assert labels(diagnosed(rows, noise="counts", **STRICT)) == ["a = a1"]


def test_an_earlier_incident_does_not_excuse_the_next():
    both = hit({"a": "a1"}, 0.4, 20, 34), hit({"a": "a1"}, 0.8, 56)
    rows = store(0, lambda *given: both[0](*given) * both[1](*given))
    assert labels(diagnosed(rows, **STRICT)) == ["a = a1"]


def test_earlier_periods_give_the_noise_of_a_few_amounts():
    rows = pd.DataFrame(itertools.product(range(10), "xyz"), columns=["t", "a"])
    fall = np.where((rows["t"] == 9) & (rows["a"] == "x"), 0.8, 1)
    rows["y"] = np.random.default_rng(0).normal(1000, 10, 30) * fall
    found = tv.diagnose(rows, numerator="y", period="t", before=8, after=9)
    assert labels(found) == ["a = x"]


def test_bad_values_and_other_levels_in_earlier_periods_do_no_harm():
    rows = store(0, hit({"b": "b1"}, 0.7, 56)).astype({"orders": float})
    rows.loc[3, "orders"], rows.loc[100, "visits"], rows.loc[200, "b"] = np.inf, -1, "old"
    model = tv.Model(tv.ordinal("b", levels=["b0", "b1", "b2"]))
    assert labels(diagnosed(rows, model=model, **STRICT)) == ["b = b1"]


def test_single_events_lose_their_times_and_identifiers_by_name():
    rng, count = np.random.default_rng(0), 40_000
    times = pd.Timestamp("2025-01-01") + pd.to_timedelta(rng.integers(24 * 59, size=count), "h")
    rows = pd.DataFrame(
        {"month": times.month, "at": times, "text": times.strftime("%Y-%m-%d %H:%M")}
    )
    rows = rows.assign(day=times.day, user=[f"u{n}" for n in rng.integers(900, size=count)])
    rows = rows.assign(os=rng.choice(["ios", "web", "tv"], count), price=rng.random(count), one=1)
    rows["y"] = rng.random(count) < 0.2 + 0.2 * (rows["os"] == "tv") * (rows["month"] == 2)
    roles = {"numerator": "y", "denominator": "one", "period": "month", "level": 1e-3}
    found = tv.diagnose(rows, **roles, before=1, after=2)
    assert labels(found) == ["os = tv"]
    assert found.notes[-4:] == [
        "Took os as the covariates.",
        "Left out at, text, day, as times.",
        "Left out user, as identifiers.",
        "Left out price, which are numbers and not levels.",
    ]


def test_many_stores_in_a_table_of_totals_are_no_identifiers():
    rows = pd.DataFrame(
        itertools.product([0, 1], map("s{}".format, range(500))), columns=["t", "store"]
    )
    rows["y"] = np.random.default_rng(0).poisson(np.where(rows.index == 507, 100, 1000))
    found = tv.diagnose(rows, numerator="y", period="t", before=0, after=1, level=1e-3)
    assert labels(found) == ["store = s7"]


def funnel(traffic=1.0, to_cart=1.0, to_order=1.0):
    """Exact rates. The factors hit segments p, q and r, in that order."""
    rows = pd.DataFrame(itertools.product([0, 1], "pqrstuvw"), columns=["t", "a"])
    factors = [
        np.where((rows["t"] == 1) & (rows["a"] == level), own, 1)
        for level, own in zip("pqr", (traffic, to_cart, to_order), strict=True)
    ]
    visits, carts, orders = np.cumprod([[1e5], [0.4], [0.1]] * np.array(factors), axis=0).round()
    return rows.assign(visits=visits, carts=carts, orders=orders)


ROLES = {"numerator": "orders", "period": "t", "before": 0, "after": 1}


def parts(found):
    return {(own.label, own.step): pytest.approx(own.contribution) for own in found.causes}


def test_each_step_gets_its_segment_and_its_part():
    found = tv.diagnose(funnel(1, 0.5, 0.75), denominator="visits", steps=["carts"], **ROLES)
    assert parts(found) == {
        ("a = q", ("visits", "carts")): -0.02 / 8,
        ("a = r", ("carts", "orders")): -0.01 / 8,
    }
    assert found.unexplained == pytest.approx(0, abs=1e-12)
    assert found.to_frame()["step"].tolist() == ["carts / visits", "orders / carts"]
    assert "a = q (carts / visits)" in [
        own.get_text() for own in found.plot().axes[0].get_yticklabels()
    ]


def test_with_no_denominator_the_first_step_is_traffic_and_a_step_may_die():
    found = tv.diagnose(funnel(0.5, 0, 1), steps=["visits", "carts"], **ROLES)
    assert parts(found) == {
        ("a = p", (None, "visits")): -2000,
        ("a = q", ("visits", "carts")): -4000,
    }


def test_two_steps_in_one_segment_share_by_shapleys_value():
    rows = funnel(1, 0.5, 1)
    rows.loc[9, "orders"] *= 0.2
    found = tv.diagnose(rows, steps=["visits", "carts"], **ROLES)
    assert parts(found) == {
        ("a = q", ("visits", "carts")): -4000 * 0.5 * (1 + 0.2) / 2,
        ("a = q", ("carts", "orders")): -4000 * 0.8 * (1 + 0.5) / 2,
    }


def test_a_step_that_fell_everywhere_is_named_and_is_no_cause():
    rows = funnel().assign(orders=lambda f: f["orders"] * (1 - 0.25 * f["t"]))
    found = tv.diagnose(rows, denominator="visits", steps="carts", **ROLES)
    assert (found.causes, "orders / carts, in all segments" in str(found)) == ([], True)


def test_the_command_finds_a_funnels_event(tmp_path, capsys):
    store(0, hit({"b": "b1"}, 0.7, 40)).to_csv(path := tmp_path / "shop.csv", index=False)
    flags = "--numerator orders --denominator visits --steps carts --period day --level 0.001"
    assert main(["diagnose", str(path), *flags.split()]) == 0
    assert (
        "moved at 2025-04-12, where b = b1, in a step: its orders / carts"
        in capsys.readouterr().out
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": ["cart"]}, "Did you mean 'carts'"),
        ({"steps": ["carts", "orders"]}, "already in use"),
        ({"steps": ["carts"], "expected": "visits", "before": None}, "cannot be used with"),
    ],
)
def test_bad_steps(options, message):
    with pytest.raises(tv.TVModelError, match=message):
        tv.diagnose(funnel(), **ROLES | options)
