"""Blocks that the data cannot tell from the chosen one."""

import itertools

import numpy as np
import pytest

import tvmodel as tv
from benchmarks import analyses
from tests.posing import ab, simulated
from tests.rates import assert_level


def test_a_near_copy_is_an_alternative_in_the_reports_and_after_a_refit():
    frame = simulated(lambda f: 0.4 * (f["a"] == "x"), a=list("xyz"), b=range(3))
    frame["twin"] = np.where((frame["a"] == "x") ^ (frame.index < 8), "p", "q")
    fit = tv.Model(tv.infer(frame, ["a", "b", "twin"])).fit(ab(frame))
    (effect,) = fit.effects
    assert {own.label for own in (effect, *effect.alternatives)} == {"a = x", "twin = p"}
    (other,) = effect.alternatives
    assert dict(other.where) in ({"a": ("x",)}, {"twin": ("p",)})
    assert all(f"alternatives: {other.label}." in own for own in (str(fit), fit._repr_html_()))
    assert fit.to_frame()["alternatives"].tolist() == [other.label]
    assert fit.refit(ab(frame)).effects[0].alternatives == effect.alternatives


def test_clear_effects_have_none(example_fit):
    assert [effect.alternatives for effect in example_fit.effects] == [(), ()]


def test_a_condition_that_changes_no_row_is_no_alternative():
    frame = simulated(lambda f: 1.0 * (f["a"] == 0), a=range(3), b=range(2))
    frame.loc[frame["a"] == 0, "b"] = 1
    fit = tv.Model(tv.nominal("a") * tv.nominal("b")).fit(ab(frame))
    assert [(effect.label, effect.alternatives) for effect in fit.effects] == [("a = 0", ())]


def test_a_long_lists_alternatives_are_given_as_changes():
    frame = simulated(lambda f: 1.0 * (f["a"] < 7), rows=20_000, a=range(20))
    frame = frame[(frame["a"] != 19) | (frame.index < 100)]
    text = " ".join(str(tv.Model(tv.nominal("a")).fit(ab(frame))).split())
    assert "alternatives: the same, with" in text


@pytest.mark.slow
def test_the_truth_is_usually_the_block_or_an_alternative():
    kinds = itertools.cycle(["one column", "a pair", "a range"])
    listed = (analyses.truth_is_listed(next(kinds), False, seed) for seed in itertools.count())
    assert_level((not own for own in listed if own is not None), 0.05)
