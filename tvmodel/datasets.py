"""Simulated experiments with known answers, from the paper's examples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tvmodel.errors import check_count, check_number

__all__ = ["example1", "example2", "example3", "example4"]


def example1(*, n: int = 10_000, strength: float = 0.1, seed: int = 0) -> pd.DataFrame:
    """The paper's Example 1: `n` rows in each `arm`, nominal `x1` to `x4`, and an outcome `y`.

    Treatment adds 0.03 everywhere, −`strength` where x2 = 2, and +`strength` where x1 is 4 to 7
    and x3 is 3 or 4. The noise has standard deviation 0.1.
    """
    shares = {"x1": [0.1] * 10, "x2": [0.2, 0.5, 0.3], "x3": [0.2] * 5, "x4": [0.1, 0.4, 0.3, 0.2]}
    frame, strength = _null_experiment(shares, n, seed), check_number("strength", strength, -np.inf)
    block = frame["x1"].between(4, 7) & frame["x3"].isin([3, 4])
    effect = 0.03 - strength * (frame["x2"] == 2) + strength * block
    return frame.assign(y=frame["y"] + effect * (frame["arm"] == "treatment"))


def example2(*, n: int = 100_000, seed: int = 0) -> pd.DataFrame:
    """A simulation in the shape of the paper's Example 2, whose data are private.

    `n` rows in each `arm`, with `gender`, `product` and a skewed outcome `y`. Treatment changes `y`
    by +3%, times −6% for women, times a further −10% for women viewing TV series.
    """
    products = np.array(["Album", "App", "Game", "Movie", "Track", "TV series"])
    frame = _null_experiment(
        {"gender": [0.45, 0.55], "product": [0.1, 0.25, 0.2, 0.15, 0.1, 0.2]}, n, seed
    )
    women, series = frame["gender"] == 1, frame["product"] == 6
    lift = 1.03 * (1 - 0.06 * women) * (1 - 0.1 * (women & series))
    y = frame["product"] * np.exp(7 * frame["y"]) * lift.where(frame["arm"] == "treatment", 1.0)
    return frame.assign(
        gender=np.where(women, "Female", "Male"), product=products[frame["product"] - 1], y=y
    )


def example3(*, growth: float = 0.4, seed: int = 0) -> pd.DataFrame:
    """A simulation in the shape of the paper's Example 3, whose data are private.

    Totals of `revenue` and `volume` by `os`, `device`, `product` and `weekday`, in `week` 1 and 2.
    No segment's revenue per volume changes, but the volume of Android, which earns least, rises by
    `growth`.
    """
    levels: dict[str, list[Any]] = {
        "os": ["Android", "iOS", "Linux", "macOS", "Windows"],
        "device": ["desktop", "mobile"],
        "product": [f"P{number:02}" for number in range(1, 14)],
        "weekday": ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"],
        "week": [1, 2],
    }
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    frame = index.to_frame(index=False)
    system, device, product, day, week = np.indices(index.levshape).reshape(len(levels), -1)
    weekend = np.where(day > 4, 0.7, 1)
    traffic = np.array([5, 4, 1, 2, 8])[system] * 300 / np.sqrt(1 + product) * weekend
    rate = np.array([0.4, 1.2, 0.8, 1.3, 1.0])[system] * (1 - 0.2 * device) * (1 + product % 4 / 5)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    volume = rng.poisson(traffic * (1 + check_number("growth", growth, -1) * (system == 0) * week))
    return frame.assign(revenue=np.round(rng.gamma(volume / 2, 2 * rate), 2), volume=volume)


def example4(*, n: int = 10_000, strength: float = 0.015, seed: int = 0) -> pd.DataFrame:
    """The paper's Example 4: ordered `x1` (20 levels), and nominal `x2` (10) and `x3` (5).

    Treatment adds −0.01 everywhere, and `strength` where x2 = 1. The rest is as in `example1`.
    """
    shares = {"x1": [0.05] * 20, "x2": [0.1] * 10, "x3": [0.1, 0.3, 0.3, 0.2, 0.1]}
    frame, strength = _null_experiment(shares, n, seed), check_number("strength", strength, -np.inf)
    effect = -0.01 + strength * (frame["x2"] == 1)
    return frame.assign(y=frame["y"] + effect * (frame["arm"] == "treatment"))


def _null_experiment(shares: Mapping[str, Sequence[float]], n: int, seed: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(check_count("seed", seed, 0)), 2 * check_count("n", n)
    levels = {name: 1 + rng.choice(len(p), rows, p=p) for name, p in shares.items()}
    arm = np.repeat(["control", "treatment"], n)
    return pd.DataFrame({**levels, "arm": arm, "y": rng.normal(0, 0.1, rows)})
