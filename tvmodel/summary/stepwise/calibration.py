"""The entry cost at which pure noise yields a block with a given chance, found by simulation."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvmodel._runtime.threads import in_threads
from tvmodel._types import Floats
from tvmodel.summary.stepwise.ascent import CoordinateAscent

_DRAWS_IN_ALL = 1_500
_NODE_DRAWS = 100_000
"""Budgets: the draws that all terms share, and the draws times nodes of any one term."""
_TAIL = 0.3
"""The share of a term's draws to which its tail is fitted."""


def order_costs(terms: Sequence[tuple[int, ...]]) -> dict[int, float]:
    """The cost of naming a term, by order: order r has prior 1/r, shared among its terms.

    A first-order side and its complement are one model, so their priors add.
    """
    counts = Counter(map(len, terms))
    return {
        order: 2 * math.log(count * order / (2 if order == 1 else 1))
        for order, count in counts.items()
    }


@dataclass(frozen=True, eq=False)
class NullTerm:
    """One term that is searched: its ascent, each node's precision, and the term's own cost."""

    ascent: CoordinateAscent
    precision: Floats
    cost: float


class _Tail(NamedTuple):
    """A term's best score is above c with chance 1 − exp(−rate · S(gain + c − start) / S(gain)).

    S is the upper tail of a chi-square on one degree of freedom.
    """

    rate: float
    start: float
    gain: float


def _fall(gain: Floats | float, further: Floats) -> Floats:
    """S(gain + further) / S(gain). Below zero, S goes on rising, so that any level has a cost."""
    from scipy.special import log_ndtr

    logs = [log_ndtr(-np.sqrt(np.maximum(own, 0.0))) for own in (gain + further, gain)]
    return np.asarray(np.exp(logs[0] - logs[1]) * np.exp(np.maximum(-gain - further, 0.0) / 2))


def entry_cost(null_terms: Sequence[NullTerm], intercept: bool, level: float, seed: int) -> float:
    """The cost c at which some block's gain exceeds its own cost plus c with chance `level`.

    Each term's best score under noise is simulated, and its upper tail is extended as that of a
    chi-square. Terms are combined as if independent, which errs on the safe side.
    """
    from scipy.optimize import brentq

    def tail(place: int) -> _Tail:
        rng = np.random.default_rng([seed, place])
        return _tail(null_terms[place], intercept, len(null_terms), rng)

    work = 2_000 * sum(term.precision.size for term in null_terms)
    rates, starts, gains = np.array(in_threads(tail, range(len(null_terms)), work)).T
    if not rates.any():
        return 0.0

    def excess(cost: float) -> float:
        return float(rates @ _fall(gains, np.maximum(cost - starts, -100))) + math.log1p(-level)

    return float(brentq(excess, starts[rates > 0].min() - 20, starts.max() + 2_000))


def _tail(term: NullTerm, intercept: bool, terms: int, rng: np.random.Generator) -> _Tail:
    """The upper tail of one term's best score under noise, among this many `terms`."""
    # The ascent meets exact ties, which the last digits would break differently on each processor.
    precision = (term.precision / term.precision.sum()).astype(np.float32).astype(float)
    precision /= precision.sum()
    draws = max(min(_DRAWS_IN_ALL // terms, 1_000), 40)
    draws = max(min(draws, _NODE_DRAWS // precision.size), 16)
    residuals = rng.standard_normal((draws, precision.size)) * np.sqrt(precision)
    if intercept:
        residuals -= np.outer(residuals.sum(axis=1), precision)
    found = term.ascent.run(residuals, np.column_stack([precision] * (1 + intercept)))
    tail = np.argsort(-found.score.max(axis=1))[: round(_TAIL * draws)]
    best = tail, found.score[tail].argmax(axis=1)
    scores, gains = found.score[best] - term.cost, found.gain[best]
    if not (np.isfinite(scores[-1]) and gains[-1] > 0):
        return _Tail(0.0, 0.0, 1.0)
    gain = max(float((gains - scores).mean() + scores[-1]), 0.0)
    # On this scale the best score is exponential, and the draws below the tail are censored.
    waits = _fall(gain, scores - scores[-1])
    return _Tail((len(scores) - 1) / (waits.sum() + draws - len(scores)), scores[-1], gain)
