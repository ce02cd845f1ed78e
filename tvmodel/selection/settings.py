"""One candidate of a search, and the means to solve candidates on any part of the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from tvmodel.compiler.objective import Objective
from tvmodel.solvers.run import Result, Start
from tvmodel.solving.backends import Backend
from tvmodel.solving.certifier import Certifier
from tvmodel.solving.own_solver import Solver
from tvmodel.statistics.nonconvex import CONCAVE, local_optimum, standardised, tangent_at

FUSIONS = ("convex", "adaptive", "concave")


@dataclass(frozen=True)
class Setting:
    """Each term's λ is `lam` times its share, or just `lam` if there are no `shares`.

    Any `fusion` but "convex" has a `scale`, and builds on the convex solution at the λ `pilot`.
    """

    lam: float
    shares: tuple[float, ...] | None = None
    fusion: str = "convex"
    pilot: float = 0.0
    scale: float = 0.0

    def at(self, lam: float) -> Setting:
        """The same at another λ."""
        return replace(self, lam=lam)

    def with_lams(self, lams: list[float]) -> Setting:
        """The same with each term's λ given. The greatest is `lam`."""
        top = max(lams)
        return replace(self, lam=top, shares=tuple(own / top for own in lams) if top else None)


class Fitted(NamedTuple):
    """A result, and the convex problem of which it is the solution."""

    result: Result
    certifier: Certifier


class Fitter:
    """Solves one setting after another, each from the last. It sees only its own data.

    So a fold's pilot, and the weights that come from that, know nothing of the rows held out.
    """

    def __init__(
        self,
        certifier: Certifier,
        solver: str | Solver,
        options: Mapping[str, Any],
        start: Start | None = None,
    ) -> None:
        self._plain, self._solver, self._options, self._start = certifier, solver, options, start
        self._current: tuple[Setting, Certifier, Backend] | None = None
        self._pilots: dict[Setting, Fitted] = {}

    def __call__(self, setting: Setting) -> Fitted:
        """The solution at this setting."""
        if setting.fusion == "concave":
            result, certifier = self.pilot(setting)
            mcp, start = CONCAVE["mcp"], result.start
            return Fitted(
                *local_optimum(
                    certifier.original, setting.lam, mcp, setting.scale, self._options, start
                )
            )
        if self._current is None or self._current[0] != setting.at(0.0):
            certifier = self._convex_problem(setting)
            solve = Backend(certifier, self._solver, self._options, self._start)
            self._current = setting.at(0.0), certifier, solve
        _, certifier, solve = self._current
        result = solve(setting.lam)
        self._start = Start(result.x)
        return Fitted(result, certifier)

    def pilot(self, setting: Setting) -> Fitted:
        """The convex solution on which the setting builds."""
        convex = Setting(setting.pilot, setting.shares)
        if convex not in self._pilots:
            self._pilots[convex] = self(convex)
        return self._pilots[convex]

    def _convex_problem(self, setting: Setting) -> Certifier:
        if setting.fusion == "adaptive":
            result, certifier = self.pilot(setting)
            u = standardised(certifier.original, result.x)
            return Certifier(tangent_at(certifier.original, u, CONCAVE["log"], setting.scale)[0])
        if setting.shares is None:
            return self._plain
        return Certifier(with_shares(self._plain.original, setting.shares))


def with_shares(objective: Objective, shares: tuple[float, ...]) -> Objective:
    """The objective with each term's weight times its share, in every class alike."""
    names = (term.name for term in objective.components)
    share = dict(zip(names, shares, strict=False))
    pairs = zip(objective.components, objective.weights, strict=True)
    return replace(objective, weights=tuple(w * share.get(term.name, 1.0) for term, w in pairs))
