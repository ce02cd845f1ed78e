"""A design of zeros and ones, stored as the column that each row has in each run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import kernel
from tvmodel._runtime.sharing import cached
from tvmodel._types import Floats, Ints, Sparse
from tvmodel.linalg.sums import add_taken
from tvmodel.program.design import Design

_MANY_ROWS = 5_000


@dataclass(frozen=True, eq=False, repr=False)
class Indicators(Design):
    """Row i has a 1 in column `index[i, k]` of run k.

    The columns of run k are a table with the `axes[k]`, each a name and a length. Runs that share
    an axis agree on each row's place along it, which makes their Gram blocks cheaper.
    """

    index: Ints
    bounds: Ints
    axes: tuple[dict[str, int], ...]
    intercept: bool

    @property
    def height(self) -> int:
        return len(self.index)

    @property
    def entries(self) -> int:
        return self.index.size

    @property
    def units(self) -> float:
        return 1.0

    @property
    def partitions(self) -> list[slice]:
        return self.runs

    @property
    def is_partitioned(self) -> bool:
        return True

    def fitted(self, u: Floats) -> Floats:
        total = np.zeros(self.height)
        for k, run in enumerate(self.runs):
            if u[run].any():
                add_taken(total, u, self.index[:, k])
        return total

    def margins(self, values: Floats) -> Floats:
        """On many rows, a run whose axes are among another's is a marginal sum of that one."""
        summed, marginal = self._plan
        total = _margins(self.index.T, summed, values, self.width + 1)
        for run, source, shape, axis in marginal:
            total[run] = total[source].reshape(shape).sum(axis=axis).ravel()
        return total

    @cached
    def _plan(self) -> tuple[Ints, list[tuple[slice, slice, list[int], int]]]:
        runs, summed, marginal = self.runs, [], []
        finer: dict[tuple[str, ...], tuple[int, int]] = {}  # a run, and the axis that it adds
        for k in sorted(range(len(runs)), key=lambda k: -len(self.axes[k])):
            names = tuple(self.axes[k])
            source, axis = finer.get(names, (k, 0))
            if source == k or self.height < _MANY_ROWS + runs[source].stop - runs[source].start:
                summed.append(k)
            else:
                marginal.append((runs[k], runs[source], [*self.axes[source].values()], axis))
            finer |= {names[:place] + names[place + 1 :]: (k, place) for place in range(len(names))}
        return np.array(summed), marginal

    def _as_sparse(self) -> Sparse:
        starts = np.arange(0, self.index.size + 1, self.index.shape[1])
        entries = (np.ones(self.index.size), self.index.ravel(), starts)
        return sparse.csr_array(entries, shape=(self.height, self.width))


@kernel
def _margins(columns: Ints, runs: Ints, values: Floats, size: int) -> Floats:
    """Rows are sorted, so one run's sums would wait on each other. Three `runs` take turns."""
    total, whole, first = np.zeros(size), 0.0, len(runs) % 3
    for place in range(first):
        own = columns[runs[place]]
        for row in range(len(values)):
            total[np.uint32(own[row])] += values[row]
    for place in range(first, len(runs), 3):
        one, two, three = columns[runs[place]], columns[runs[place + 1]], columns[runs[place + 2]]
        for row in range(len(values)):
            value = values[row]
            total[np.uint32(one[row])] += value
            total[np.uint32(two[row])] += value
            total[np.uint32(three[row])] += value
    for value in values:
        whole += value
    total[size - 1] = whole
    return total
