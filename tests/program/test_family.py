"""A loss is treated by what its methods do, whatever its class."""

import cvxpy as cp
import numpy as np
import pytest

import tvmodel as tv
from benchmarks.random_regressions import Deadband, Expectile
from tests.posing import LOSSES, glm, rows_for
from tvmodel.program.family import Family

TERMS = tv.ordinal("a") + tv.nominal("b")


def copy_of(loss):
    """A loss with the same public methods, and no other kinship."""
    names = ("expression", "value", "derivatives", "prox", "predict", "domain")
    methods = {name: getattr(loss, name) for name in names}
    methods = {name: staticmethod(own) if callable(own) else own for name, own in methods.items()}
    return type("Copy", (tv.Loss,), methods)()


@pytest.mark.parametrize("offset", [None, "o"])
@pytest.mark.parametrize("loss", [tv.Squared(), *LOSSES], ids=repr)
def test_a_copy_of_a_loss_gets_its_cells_weights_route_and_certificate(loss, offset):
    def described(own):
        problem = glm(TERMS, own, frame=rows_for(loss), offset=offset, weights="balanced")
        solution = problem.solve(problem.lambda_max / 5)
        route = solution.route, solution.gap_kind, solution.objective, solution.df
        return problem.program.design.shape, problem.weights, route

    assert described(copy_of(loss)) == described(loss)


class Doubled(tv.Poisson):
    """It inherits a shortcut for its value that no longer holds."""

    def expression(self, y, eta):
        return 2 * super().expression(y, eta)

    def value(self, y, eta):
        return 2 * super().value(y, eta)

    def derivatives(self, y, eta):
        return 2 * (np.exp(eta) - y), 2 * np.exp(eta)


class Unnormalised(tv.Loss):
    domain = (0.0, np.inf)

    def expression(self, y, eta):
        return cp.exp(eta) - cp.multiply(y, eta)

    def derivatives(self, y, eta):
        return np.exp(eta) - y, np.exp(eta)


class Censored(tv.Loss):
    """Squared error, but a value of 4,000,000.5 or more is only a lower limit."""

    def expression(self, y, eta):
        return (
            cp.square(cp.pos(y - eta)) + cp.multiply(y < 4e6 + 0.5, cp.square(cp.neg(y - eta)))
        ) / 2

    def derivatives(self, y, eta):
        curvature = 1.0 * ((y < 4e6 + 0.5) | (eta < y))
        return curvature * (eta - y), curvature


@pytest.mark.parametrize("offset", [None, "o"])
@pytest.mark.parametrize("loss", [Doubled(), Unnormalised()], ids=repr)
def test_cells_keep_the_objective_of_the_rows(loss, offset):
    frame = rows_for(tv.Poisson())
    problem = glm(TERMS, loss, tv.Lasso(), frame, offset)
    solution = problem.solve(1.0)
    rows = frame["w"] @ loss.value(frame["y"].to_numpy(), solution.predict(frame, linear=True))
    penalty = sum(own.abs().sum() for own in solution.coef.values())
    assert solution.objective == pytest.approx(rows + penalty, rel=1e-12)
    assert problem.program.design.shape[0] == 27 or offset


def test_a_loss_that_differs_only_at_the_datas_extreme_is_not_taken_for_squared_error():
    assert Family(Censored()).is_squared_error
    frame = rows_for(tv.Squared())
    frame = frame.assign(y=(4e6 + frame["y"]).clip(upper=4e6 + 0.5))
    solution = glm(TERMS, Censored(), frame=frame, offset=None).solve(0.1)
    assert solution.predict(frame).max() > 4e6 + 0.51


@pytest.mark.parametrize(
    ("loss", "has_link", "is_linear", "fixes_noise", "exposure"),
    [
        (tv.Squared(), False, True, False, None),
        (tv.Logistic(), True, True, True, None),
        (tv.Poisson(), True, True, True, 1),
        (tv.Gamma(), True, True, False, 0),
        (Doubled(), True, True, False, 1),
        (Unnormalised(), True, True, True, None),
        (tv.Huber(1e9), False, False, False, None),
        (Expectile(), False, False, False, None),
        (Deadband(0.2), False, False, False, None),
    ],
    ids=repr,
)
def test_a_family_knows_its_mathematics(loss, has_link, is_linear, fixes_noise, exposure):
    own = Family(loss)
    found = not own.is_on_scale_of_y, own.is_linear_in_y, own.fixes_noise, own.exposure
    assert found == (has_link, is_linear, fixes_noise, exposure)


@pytest.mark.parametrize(
    ("loss", "shape"),
    [
        (tv.Quantile(0.25), (-0.25, 0.75, 0)),
        (tv.Huber(1e-9), (-1e-9, 1e-9, 1)),
        (tv.Huber(1e12), (-1e12, 1e12, 1)),
        (Deadband(1e-9), None),
        (Expectile(), None),
    ],
    ids=repr,
)
def test_only_a_pinball_or_hubers_function_has_their_shape(loss, shape):
    assert Family(loss).shape == shape
