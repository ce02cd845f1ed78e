"""Which pairs of columns interact, by the score test of their best 2 × 2 split of the residuals.

This is the FAST ranking of Lou et al. (2013), with the main effects of each split taken out.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.levels.layout import Layout
from tvmodel.dsl.graphs import Graph
from tvmodel.linalg.sums import divide, sums

_FEWEST_ROWS = 2.0
"""Each quarter of a split needs the information of so many average rows."""


def pair_scores(
    layout: Layout, among: Sequence[int], slopes: Floats, information: Floats
) -> dict[tuple[int, int], float]:
    """For each pair of these axes, the greatest χ², less the logarithm of the splits tried.

    `slopes` are those of the loss, with a row for each class; `information` is their variance, up
    to a factor.
    """
    dispersion = float((slopes**2).sum() / information.sum())
    splits = {k: _splits(layout.axes[k].graph) for k in among}
    codes, found = layout.codes.T.astype(np.int64), {}
    for a, b in itertools.combinations(among, 2) if dispersion else ():
        cell, sides = codes[a] * layout.sizes[b] + codes[b], (splits[a], splits[b])
        each = (_chi_squared(cell, *sides, *own) for own in zip(slopes, information, strict=True))
        tried = len(splits[a]) * len(splits[b]) * len(slopes) / 4
        found[a, b] = max(each) / dispersion - math.log(max(tried, 1))
    return found


def _splits(graph: Graph) -> Floats:
    """Indicators of one side of each split, and then of the other sides in the same order."""
    alone = np.eye(graph.size)
    if graph.kind != "complete":
        alone = np.vstack([np.tri(graph.linked - 1, graph.size), alone[graph.linked :]])
    return np.vstack([alone, 1 - alone])


def _chi_squared(cell: Ints, left: Floats, right: Floats, slopes: Floats, known: Floats) -> float:
    shape, quarters = (left.shape[1], right.shape[1]), (2, len(left) // 2, 2, len(right) // 2)
    total, weight = (
        (left @ sums(cell, own, math.prod(shape)).reshape(shape) @ right.T).reshape(quarters)
        for own in (slopes, known)
    )
    is_usable = weight.min(axis=(0, 2)) >= _FEWEST_ROWS * known.mean()
    means, variance = divide(total, weight), divide(np.ones(quarters), weight).sum(axis=(0, 2))
    contrast = means[0, :, 0] - means[0, :, 1] - means[1, :, 0] + means[1, :, 1]
    return float((divide(contrast**2, variance) * is_usable).max(initial=0.0))
