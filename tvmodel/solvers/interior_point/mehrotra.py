"""A primal-dual interior-point polish, for problems on which ADMM crawls.

ADMM is slow when the operator is badly conditioned, as in trend filtering. Mehrotra's predictor and
corrector need a few dozen steps whatever the conditioning, and each step factors a matrix with the
pattern of ADMM's own F, only with a ρ of its own for every row.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from tvmodel._types import Floats
from tvmodel.errors import SolverError
from tvmodel.linalg.csr import transposed_times
from tvmodel.solvers.interior_point.cones import blocks_of
from tvmodel.solvers.interior_point.newton_systems import NewtonSystem
from tvmodel.solvers.splitting import Splitting

_STEPS = 150


def interior(
    splitting: Splitting, system: NewtonSystem, x: Floats, excess: float
) -> Iterator[tuple[Floats, Floats]]:
    """Yield (x, dual) after each step from `x`, whose objective is too high by about `excess`."""
    state = _State(splitting, system, x, excess)
    with contextlib.suppress(SolverError, FloatingPointError):
        for _ in range(_STEPS):
            with np.errstate(divide="raise", invalid="raise", over="raise"):
                state.step()
            yield state.x, state.dual()


class _State:
    """`lag` is `operator @ x − z`, which the cap on ρ lets open and each step closes again.

    It is kept by adding steps, since a large ρ would magnify the rounding of a fresh product.
    """

    def __init__(
        self, splitting: Splitting, system: NewtonSystem, x: Floats, excess: float
    ) -> None:
        self.splitting, self.x, self.z = splitting, x, splitting.operator @ x
        self.lag = np.zeros(len(self.z))
        self.blocks = blocks_of(splitting, self.z, excess / max(len(self.z), 1))
        self.give = 1 / (system.stiffest * splitting.stiffness)
        for joint in splitting.joints:
            self.give[joint.rows] = 0.0
        self.system = system

    def dual(self) -> Floats:
        """The subgradient for each row."""
        total = np.zeros(len(self.z))
        for block in self.blocks:
            total[block.rows] += block.dual()
        return total

    def step(self) -> None:
        """Predict the step to the optimum, then correct it towards the central path."""
        splitting, blocks = self.splitting, self.blocks
        self._factorise()
        force = splitting.linear - splitting.gram @ self.x - self._back(self.dual())
        dx, dz, opened, reach = self._direction(force, None)
        if blocks:
            now, then = (
                sum(b.product(length) for b in blocks) for length in (0.0, min(reach, 1.0))
            )
            target = max(then / now, 0.0) ** 3 * now / sum(block.degree for block in blocks)
            dx, dz, opened, reach = self._direction(force, target)
        length = min(0.99 * reach, 1.0)
        self.x, self.z = self.x + length * dx, self.z + length * dz
        self.lag += length * (opened - self.lag)
        for block in blocks:
            block.advance(length)

    def _factorise(self) -> None:
        """The diagonal bends go into the factor; the few turns enter by Woodbury's identity."""
        bend, turns = np.zeros(len(self.z)), []
        for block in self.blocks:
            own, turn = block.curvature()
            bend[block.rows] += own
            if turn is not None:
                turns.append(np.zeros(len(bend)))
                turns[-1][block.rows] = turn
        self.damping = 1 / (1 + self.give * bend)
        self.system.factorise(bend * self.damping)
        self.columns = np.array([self._back(turn) for turn in turns])
        if turns:
            solved = [self.system.solve(column, 0 * bend) for column in self.columns]
            steps, images = (np.array(part) for part in zip(*solved, strict=True))
            values, vectors = np.linalg.eigh(np.eye(len(turns)) - self.columns @ steps.T)
            inverse = (vectors / values.clip(1e-14)) @ vectors.T
            self.corrections = inverse @ steps, inverse @ images

    def _direction(
        self, force: Floats, target: float | None
    ) -> tuple[Floats, Floats, Floats, float]:
        """The step in x and z, the lag it would leave, and how much of it is inside the cones."""
        offset = np.zeros(len(self.z))
        for block in self.blocks:
            offset[block.rows] += block.offset(self.z[block.rows], target)
        dx, mapped = self.system.solve(force - self._back(self.damping * offset), self.lag)
        if len(self.columns):
            along = self.columns @ dx
            dx, mapped = dx + along @ self.corrections[0], mapped + along @ self.corrections[1]
        dz = self.damping * (mapped - self.give * offset)
        reach = min((block.follow(dz[block.rows]) for block in self.blocks), default=np.inf)
        return dx, dz, mapped - dz, reach

    def _back(self, dual: Floats) -> Floats:
        return transposed_times(self.splitting.rows, dual, len(self.x))
