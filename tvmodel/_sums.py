"""Sums by group, and their quotients."""

from __future__ import annotations

import numpy as np

from tvmodel._types import Floats, Ints


def sums(groups: Ints, values: Floats, count: int = 0) -> Floats:
    """The sum of `values` in each group, for at least `count` groups."""
    return np.bincount(groups, values, count).astype(float, copy=False)


def divide(top: Floats, bottom: Floats) -> Floats:
    """`top / bottom`, or zero where `bottom` is."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    quotient: Floats = np.divide(top, bottom, out=np.zeros(shape), where=bottom != 0)
    return quotient
