"""A program written against any release keeps working: the interface may only grow."""

import json
from pathlib import Path

import numpy as np
import pytest

import tvmodel as tv
from tests.posing import denoising
from tests.released.interface import describe

NEW_DEFAULTS = {
    # With no --order, a diagnosis finds the causes of order 2, and deeper ones as well.
    ("diagnose", "--order"),
    # "absolute" named causes for a fall of the same percentage everywhere, which "auto" corrects.
    ("diagnose", "--effect"),
    ("tvmodel.diagnose", "effect"),
}


@pytest.fixture(scope="module")
def today():
    return json.loads(json.dumps(describe()))


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


def test_names_stay(released, today):
    assert set(released["names"]) - set(today["names"]) == set()


def test_results_keep_their_attributes(released, today):
    for role, names in released["attributes"].items():
        assert set(names) - set(today["attributes"][role]) == set(), role


def test_arguments_keep_their_names_places_and_defaults_and_new_ones_are_optional(released, today):
    for name, then in released["signatures"].items():
        now = today["signatures"][name]
        places = [[own for own, by_place, _ in each if by_place] for each in (then, now)]
        assert places[1][: len(places[0])] == places[0], name
        was, is_ = ({own: default for own, _, default in each} for each in (then, now))
        assert was.keys() <= is_.keys(), name
        was = {own: default for own, default in was.items() if (name, own) not in NEW_DEFAULTS}
        assert all(is_[own] == default for own, default in was.items() if default), name
        assert all(is_[own] is not None for own in is_.keys() - was.keys()), name


def test_frames_keep_their_columns_in_place(released, today):
    for name, columns in released["columns"].items():
        assert today["columns"][name][: len(columns)] == columns, name


def test_flags_keep_their_meaning_and_new_ones_are_optional(released, today):
    for command, then in released["flags"].items():
        now = today["flags"][command]
        for flag, was in then.items():
            compared = slice(-1 if (command, flag) in NEW_DEFAULTS else None)
            assert now[flag]["values"][compared] == was["values"][compared], flag
            assert set(was["choices"]) <= set(now[flag]["choices"] or was["choices"]), flag
            assert was["choices"] or not now[flag]["choices"], flag
        required = [{flag for flag in own if own[flag]["required"]} for own in (now, then)]
        assert required[0] <= required[1], command


def test_admm_keeps_its_options():
    """They are passed as **options, so no signature shows them."""
    options = {
        "rho": 1.0,
        "gap_tolerance": 1e-8,
        "absolute_tolerance": 1e-12,
        "relative_tolerance": 1e-9,
        "max_iterations": 10_000,
        "callback": lambda row: None,
        "accelerate": False,
    }
    solution = denoising([0.0, 3.0], tv.TV(0)).solve(1.0, "admm", **options)
    assert np.allclose(solution.coef["a"], [1, 2])


def test_the_errors_keep_their_bases():
    assert issubclass(tv.TVModelError, Exception)
    assert issubclass(tv.TVModelWarning, UserWarning)
