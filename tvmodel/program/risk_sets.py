"""Losses whose entries of η compete: Cox's partial likelihood, and the multinomial one.

The entries are members of strata, each of which has its members in a fixed order. Risk set i of a
stratum is its members from i on. With risks r = size·e^η, whose sum over that set is Sᵢ, the loss
is

    Σ deathsᵢ·log Sᵢ − Σ weights·y·η.

Cox's has one stratum, in order of time. A multinomial has a stratum for each row, whose members
are the classes, and whose only deaths are in the set of them all.

A draw from a risk set is a sequence of choices: of member i with the hazard hᵢ = rᵢ/Sᵢ, or else of
a later one. So the Hessian is a sum of squares, of each η less the mean of the later ones. And the
conjugate has a closed form, in which the Fenchel gap is the divergence of two sets of hazards.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import kernel
from tvmodel._runtime.sharing import cached
from tvmodel._types import Bools, Expression, Floats, Ints, Matrix, Sparse
from tvmodel.limits import check_memory
from tvmodel.linalg.sums import dot, sums
from tvmodel.program.design import Design, weighted_gram
from tvmodel.program.functions.supplied import Written
from tvmodel.program.loss import Derivatives, Hessian, Loss, Root
from tvmodel.program.mapped import Mapped, Repeated

_LEAST_EXPONENT, _LEAST_TOTAL = -690.0, 1e-280
"""Risks are relative to their stratum's largest. A smaller sum of them counts as an overflow."""

_ROUNDING = 1e-12
"""Slopes may be outside the conjugate's domain by this share of their stratum's deaths."""

_CONSTANT = 1e-14
_FEW_MEMBERS = 100


def _from_each(values: Floats) -> Floats:
    """For each member, the sum over it and the later ones."""
    return _up_to_each(values[::-1])[::-1]


def _up_to_each(values: Floats) -> Floats:
    """For each member, the sum over it and the earlier ones. A loop is quicker on a few."""
    if len(values) > _FEW_MEMBERS:
        return np.cumsum(values, axis=0)
    found = values.copy()
    for member in range(1, len(found)):
        found[member] += found[member - 1]
    return found


class _Risks(NamedTuple):
    """r and S, once the largest η of each stratum has been taken off; and what is left of η."""

    each: Floats
    totals: Floats
    exponents: Floats


@dataclass(frozen=True, eq=False, repr=False)
class RiskSetLoss(Loss):
    """`places` has a row for each member and a column for each stratum, with its entry of η.

    `sizes` and `deaths` have that shape too. y is 1 where an entry is an event, and otherwise 0.
    """

    places: Ints
    sizes: Floats
    deaths: Floats

    is_separable = False

    @property
    def is_smooth(self) -> bool:
        return True

    @property
    def has_conjugate(self) -> bool:
        return True

    @property
    def is_on_scale_of_y(self) -> bool:
        return False

    @property
    def fixes_noise(self) -> bool:
        return True

    @property
    def ignores_constant(self) -> bool:
        return len(self.places) == self.places.size

    def value(self, eta: Floats) -> float:
        """Infinite where it overflows."""
        if not np.isfinite(eta).all():
            return math.inf
        risks = self._risks(eta)
        if (totals := risks.totals.take(self._dying)).min(initial=1.0) < _LEAST_TOTAL:
            return math.inf
        logs = dot(self.deaths.take(self._dying), np.log(totals))
        return logs - dot(self._events, risks.exponents.ravel())

    def derivatives(self, eta: Floats) -> Derivatives:
        """The gradient; and the expected events, which are at least the Hessian's diagonal."""
        expected = np.empty(len(eta))
        expected[self.places] = self._expected(self._risks(eta))
        return expected - self.weights * self.y, expected

    def hessian(self, eta: Floats, own: Derivatives, reach: float = math.inf) -> Hessian:
        root = _LessLater(self.places, self._risks(eta))
        weights = own[1][self.places][:-1] * root.risks.totals[1:] / root.risks.totals[:-1]
        return Hessian(root, np.maximum(weights.ravel(), np.abs(root.coordinates(own[0])) / reach))

    def identified(self, change: Floats) -> Floats:
        found, own = np.empty(len(change)), change[self.places]
        found[self.places] = own - own.mean(axis=0)
        return found

    def fenchel_gap(
        self, slopes: Floats, eta: Floats, value: float, own: Derivatives | None
    ) -> float:
        """Slopes say how many events each member takes, and so how many pass on to later ones."""
        from scipy.special import kl_div

        assert own is not None
        (each, totals, _), change = self._risks(eta), (slopes - own[0])[self.places]
        later, moved = np.zeros((2, *each.shape))
        later[:-1], moved[:-1] = totals[1:], _from_each(change)[1:]
        taken = own[1][self.places] + change
        passed = _up_to_each(self.deaths / totals) * later + moved
        outside = np.maximum(-np.minimum(taken, passed).min(axis=0), np.abs(change.sum(axis=0)))
        if not (outside <= _ROUNDING * self.deaths.sum(axis=0)).all():
            return math.inf
        taken, passed = taken.clip(0), passed.clip(0)
        share = (taken + passed) / totals
        gap = kl_div(taken, share * each).sum() + kl_div(passed, share * later).sum()
        return float(gap + outside.sum() * np.ptp(eta))

    def prox(self, v: Floats, step: Floats | float) -> Floats:
        from scipy.optimize import minimize

        def objective(eta: Floats) -> tuple[float, Floats]:
            pull = (eta - v) / step
            return self.value(eta) + dot(pull, eta - v) / 2, self.derivatives(eta)[0] + pull

        def bend(eta: Floats, direction: Floats) -> Floats:
            return self.hessian(eta, self.derivatives(eta)).times(direction) + direction / step

        options = {"xtol": 1e-13}
        return np.asarray(
            minimize(objective, v, (), "Newton-CG", True, None, bend, options=options).x
        )

    def written(self, eta: Expression, centre: float = 0.0, unit: float = 1.0) -> Written:
        """Where sets are nested, each one's log S is a variable, which is bounded by the next."""
        import cvxpy as cp

        eta = self.offset + centre + unit * eta
        gain, risks = (self.weights * self.y) @ eta, eta[self.places] + np.log(self.sizes)
        if not self.deaths[1:].any():
            return Written(self.deaths[0] @ cp.log_sum_exp(risks, axis=0) - gain)
        (firsts,) = self.deaths[:, 0].nonzero()
        members = np.arange(firsts[0], len(self.places))
        own, logs = firsts.searchsorted(members, side="right") - 1, cp.Variable(len(firsts))
        summed = sparse.csr_array((np.ones(len(own)), (own, np.arange(len(own)))))
        shares = summed @ cp.exp(risks[members, 0] - logs[own])
        if len(firsts) > 1:
            shares += sparse.eye_array(len(firsts), len(firsts) - 1) @ cp.exp(cp.diff(logs))
        return Written(self.deaths[firsts, 0] @ logs - gain, [shares <= 1])

    def recession(self) -> tuple[Sparse, Bools]:
        """No member of a risk set may gain on its events. So each is compared with a latest one.

        That is the first event among those of the last deaths before it. Another event of those
        deaths must stay level with it, and the first is itself compared with the one before.
        """
        members, is_event = len(self.places), (self.y > 0)[self.places].T.ravel()
        entries, begins = self.places.T.ravel(), (self.deaths > 0).T.ravel()
        starts, events = np.flatnonzero(begins), np.flatnonzero(is_event)
        leaders = events[events.searchsorted(starts)]
        own = np.cumsum(begins) - 1
        is_leader = np.isin(np.arange(len(entries)), leaders)
        own -= is_leader
        (kept,) = np.nonzero(
            (own >= 0) & (starts[own] // members == np.arange(len(own)) // members)
        )
        rows = sparse.eye_array(len(entries), format="csr")
        return rows[entries[leaders[own[kept]]]] - rows[entries[kept]], (is_leader | ~is_event)[
            kept
        ]

    def _risks(self, eta: Floats) -> _Risks:
        """The last are kept, since a point's value, gradient and Hessian all need them."""
        known, risks = self._last[0]
        if risks is None or not np.array_equal(known, eta):
            own = (eta + self.offset)[self.places]
            own -= own.max(axis=0)
            each = self.sizes * np.exp(np.maximum(own, _LEAST_EXPONENT))
            self._last[0] = eta.copy(), (risks := _Risks(each, _from_each(each), own))
        return risks

    @cached
    def _last(self) -> list[tuple[Floats, _Risks | None]]:
        return [(self.y, None)]

    @cached
    def _events(self) -> Floats:
        return np.ravel((self.weights * self.y)[self.places])

    @cached
    def _dying(self) -> Ints:
        return np.flatnonzero(self.deaths)

    def _expected(self, risks: _Risks) -> Floats:
        return risks.each * _up_to_each(self.deaths / risks.totals)


@dataclass(frozen=True, eq=False)
class _LessLater(Root):
    """Each member's value but the last, less the mean of the later ones', weighted by risk."""

    places: Ints
    risks: _Risks

    def times(self, values: Matrix) -> Matrix:
        if sparse.issparse(values):
            if len(self.places) < self.places.size:  # with many strata, it stays sparse
                return self._matrix() @ values
            check_memory(16.0 * math.prod(values.shape))
            values = values.toarray()
        columns = np.ascontiguousarray(values.reshape(len(values), math.prod(values.shape[1:])))
        found = _less_later(columns, self.places, self.risks.each, self.risks.totals)
        return found if values.ndim > 1 else found[:, 0]

    def adjoint(self, values: Floats) -> Floats:
        (each, totals, _), found = self.risks, np.zeros(self.places.size)
        own = np.zeros(self.places.shape)
        own[:-1] = values.reshape(-1, len(own.T))
        own[1:] -= each[1:] * _up_to_each(own[:-1] / totals[1:])
        found[self.places] = own
        return found

    def coordinates(self, slopes: Floats) -> Floats:
        (each, totals, _), own = self.risks, slopes[self.places]
        return np.ravel((own + each / totals * (_up_to_each(own) - own))[:-1])

    def squares(self, weights: Floats) -> Floats:
        (each, totals, _), found = self.risks, np.zeros(self.places.size)
        own = np.zeros(self.places.shape)
        own[:-1] = weights.reshape(-1, len(own.T))
        own[1:] += each[1:] * _up_to_each(own[:-1] / totals[1:]) * each[1:] / totals[1:]
        found[self.places] = own
        return found

    def on(self, design: Design) -> Design:
        return Mapped(design, self, self.places[1:].size)

    def gram(self, design: Design, support: Ints, weights: Floats) -> Matrix:
        """For classes, by blocks: the Hessian's entry for classes k < l is a product aₖ·rₗ."""
        each = design.by_copy(support) if isinstance(design, Repeated) else None
        if each is None:
            return super().gram(design, support, weights)
        if any(map(sparse.issparse, each)):
            whole = sparse.block_diag(list(map(sparse.csr_array, each)), "csr")
            return weighted_gram(self.times(whole), weights)
        (risks, totals, _), (own, earlier) = self.risks, np.zeros((2, *self.places.shape))
        own[:-1] = weights.reshape(-1, len(own.T))
        before = own[:-1] / totals[1:]
        earlier[1:] = risks[1:] * _up_to_each(before / totals[1:])
        ends = np.cumsum([0, *(len(columns.T) for columns in each)])
        at_risk = np.vstack([columns.T * r for columns, r in zip(each, risks, strict=True)])
        gram = np.empty((ends[-1], ends[-1]))
        for k, columns in enumerate(each):
            block, later = slice(ends[k], ends[k + 1]), slice(ends[k + 1], None)
            gram[block, block] = weighted_gram(columns, own[k] + risks[k] * earlier[k])
            if k < len(before):
                gram[block, later] = (columns.T * (earlier[k] - before[k])) @ at_risk[later].T
                gram[later, block] = gram[block, later].T
        return gram

    def _matrix(self) -> Sparse:
        (each, totals, _), (members, strata) = self.risks, self.places.shape
        first, other = np.triu_indices(members - 1, m=members)
        values = np.where((first == other)[:, None], 1.0, -each[other] / totals[first + 1])
        rows = first[:, None] * strata + np.arange(strata)
        shape = (members - 1) * strata, self.places.size
        return sparse.csr_array((values.ravel(), (rows.ravel(), self.places[other].ravel())), shape)


@kernel
def _less_later(values: Floats, places: Ints, risks: Floats, totals: Floats) -> Floats:
    """The root's product with each column. `mean` is that of the members after the present one.

    A column that is constant but for rounding gives zeros, so that it has no curvature at all.
    """
    (members, strata), width = places.shape, values.shape[1]
    found, mean = np.empty(((members - 1) * strata, width)), np.empty(width)
    for stratum in range(strata):
        for j in range(width):
            mean[j] = values[places[members - 1, stratum], j]
        for member in range(members - 2, -1, -1):
            own, row = places[member, stratum], member * strata + stratum
            hazard = risks[member, stratum] / totals[member, stratum]
            for j in range(width):
                excess = values[own, j] - mean[j]
                found[row, j] = excess if abs(excess) > _CONSTANT * abs(mean[j]) else 0.0
                mean[j] += hazard * excess
    return found


def cox(times: Floats, events: Floats, weights: Floats, offset: Floats, label: str) -> RiskSetLoss:
    """Minus the log partial likelihood. Tied events share one risk set, as in Breslow's."""
    order = np.argsort(times, kind="stable")
    first_tied = times[order].searchsorted(times[order])
    deaths = sums(first_tied, (weights * events)[order], len(times))
    shaped = order[:, None], weights[order, None], deaths[:, None]
    return RiskSetLoss(events, weights, offset, 0.0, label, *shaped)


def multinomial(codes: Ints, count: int, weights: Floats, label: str) -> RiskSetLoss:
    """Minus the log likelihood of rows in `count` classes. η has each class's entries in turn."""
    places = np.arange(count * len(codes)).reshape(count, -1)
    deaths, y = np.zeros(places.shape), 1.0 * (codes == np.arange(count)[:, None]).ravel()
    deaths[0] = weights
    return RiskSetLoss(y, np.tile(weights, count), 0.0, 0.0, label, places, 1 + 0 * deaths, deaths)
