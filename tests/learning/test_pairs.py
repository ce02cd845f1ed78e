"""The score of a pair, against the textbook test of an interaction."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import tvmodel as tv
from tvmodel.learning.pairs import pair_scores


def test_the_score_of_two_halves_is_the_sum_of_squares_of_their_interaction():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(2, size=(300, 2)), columns=["a", "b"])
    rows["y"] = rows["a"] * rows["b"] + 2 * rows["a"] + rng.normal(size=300)
    problem = tv.Model(tv.ordinal("a") + tv.ordinal("b")).compile(tv.observations(rows, value="y"))
    additive, full = (smf.ols(own, rows).fit() for own in ("y ~ a + b", "y ~ a * b"))
    slopes = additive.resid.to_numpy()[None]
    scores = pair_scores(problem._source.rows().layout, [0, 1], slopes, np.ones((1, 300)))
    assert scores[0, 1] == pytest.approx(300 * (1 - full.ssr / additive.ssr))
