"""Interval heaps against a sorted list."""

import numpy as np
import pytest

from tvmodel.solvers.dynamic_programming.interval_heap import pop, push, top


@pytest.mark.parametrize("distinct", [4, 1000])
def test_each_end_is_that_of_a_sorted_list_as_the_heap_grows_and_empties(distinct):
    rng, knots, base, held = np.random.default_rng(0), np.zeros((400, 2)), 3, []
    for growth in np.repeat([0.75, 0.25, 0.5], 300):
        if not held or rng.random() < growth:
            key = float(rng.integers(distinct))
            push(knots, base, len(held), (key, -key))
            held = sorted([*held, key])
        else:
            side = int(rng.integers(2))
            assert top(knots, base, len(held), side) == (held[-side], -held[-side])
            pop(knots, base, len(held), side)
            held.pop(-side)
    assert not knots[:base].any()
