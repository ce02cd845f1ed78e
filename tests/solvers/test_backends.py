"""The table of routes."""

import re
from pathlib import Path

import pytest

import tvmodel as tv
from tests.posing import glm, regression
from tvmodel.solvers.routes import ROUTES


@pytest.mark.parametrize(
    ("penalty", "solver", "options", "expected"),
    [
        (tv.TV(), "clarabel", {}, "CVXPY"),
        (tv.TV() + tv.Lasso(), "admm", {}, "cut pursuit"),
        (tv.TV(), "admm", {"accelerate": False}, "plain ADMM on graph TV"),
        (tv.GroupLasso(), "admm", {}, "block coordinate descent"),
        (tv.GroupLasso(), "admm", {"accelerate": False}, "ADMM"),
        (tv.TV() + tv.Increasing(), "admm", {}, "ADMM"),
        (tv.TrendFilter(1), "admm", {"accelerate": False}, "ADMM"),
    ],
)
def test_a_request_takes_its_documented_route(penalty, solver, options, expected):
    assert regression(tv.ordinal("a"), penalty).solve(1, solver, **options).route == expected


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (tv.Squared(), "cut pursuit on numeric terms"),
        (tv.Poisson(), "proximal Newton, with cut pursuit on numeric terms"),
        (tv.Quantile(0.5), "interior point"),
    ],
)
def test_a_loss_takes_its_documented_route(loss, expected):
    assert glm(tv.numeric("x") @ tv.ordinal("a"), loss).solve(1).route == expected


def test_the_docs_list_every_route_in_order():
    page = (Path(__file__).parents[2] / "docs" / "solvers.md").read_text(encoding="utf-8")
    table = page.split("| Route |")[1].split("\n\n")[0]
    assert re.findall(r"^\| ([^|]+) \|", table, re.M) == [route.name for route in ROUTES]
