"""Simulated experiments with known answers, from the paper's examples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tvmodel.errors import check_count

__all__ = ["example1", "example4"]


def example1(*, n: int = 10_000, strength: float = 0.1, seed: int = 0) -> pd.DataFrame:
    """The paper's Example 1: `n` rows in each `arm`, nominal `x1` to `x4`, and an outcome `y`.

    Treatment adds 0.03 everywhere, −`strength` where x2 = 2, and +`strength` where x1 is 4 to 7
    and x3 is 3 or 4. The noise has standard deviation 0.1.
    """
    shares = {"x1": [0.1] * 10, "x2": [0.2, 0.5, 0.3], "x3": [0.2] * 5, "x4": [0.1, 0.4, 0.3, 0.2]}
    frame = _null_experiment(shares, n, seed)
    block = frame["x1"].between(4, 7) & frame["x3"].isin([3, 4])
    effect = 0.03 - strength * (frame["x2"] == 2) + strength * block
    return frame.assign(y=frame["y"] + effect * (frame["arm"] == "treatment"))


def example4(*, n: int = 10_000, strength: float = 0.015, seed: int = 0) -> pd.DataFrame:
    """The paper's Example 4: ordered `x1` (20 levels), and nominal `x2` (10) and `x3` (5).

    Treatment adds −0.01 everywhere, and `strength` where x2 = 1. The rest is as in `example1`.
    """
    shares = {"x1": [0.05] * 20, "x2": [0.1] * 10, "x3": [0.1, 0.3, 0.3, 0.2, 0.1]}
    frame = _null_experiment(shares, n, seed)
    effect = -0.01 + strength * (frame["x2"] == 1)
    return frame.assign(y=frame["y"] + effect * (frame["arm"] == "treatment"))


def _null_experiment(shares: Mapping[str, Sequence[float]], n: int, seed: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(check_count("seed", seed, 0)), 2 * check_count("n", n)
    levels = {name: 1 + rng.choice(len(p), rows, p=p) for name, p in shares.items()}
    arm = np.repeat(["control", "treatment"], n)
    return pd.DataFrame({**levels, "arm": arm, "y": rng.normal(0, 0.1, rows)})
