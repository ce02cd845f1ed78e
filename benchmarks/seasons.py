"""Finding when a KPI moved, in series with other calendars than a week of days."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import tvmodel as tv
from benchmarks.study import share

CALENDARS: dict[str, tuple[pd.Index, tuple[float, ...]]] = {
    "10 days of hours": (pd.date_range("2024-01-01", periods=240, freq="h"), (24,)),
    "4 weeks of hours": (pd.date_range("2024-01-01", periods=672, freq="h"), (24, 168)),
    "3 years of days": (pd.date_range("2021-01-01", periods=1095), (7, 365.25)),
    "3 years of weeks": (pd.date_range("2021-01-04", periods=156, freq="7D"), (365.25 / 7,)),
    "4 years of months": (pd.date_range("2020-01-01", periods=48, freq="MS"), (12,)),
    "90 numbered days": (pd.RangeIndex(90), (7,)),
}
"""The periods, and the length of each cycle in periods."""
MOVES = {"none": (0, 0), "step": (5, 10**6), "dip": (6, 4)}
"""Each move's size in standard errors of one period, and the periods that it lasts."""
NOISES: dict[str, Callable[[np.random.Generator, int], Any]] = {
    "Student's t, 4 degrees of freedom": lambda rng, days: rng.standard_t(4, days),
    "autocorrelation of 0.6": lambda rng, days: lfilter([1], [1, -0.6], rng.normal(size=days)),
    "autocorrelation of 0.8": lambda rng, days: lfilter([1], [1, -0.8], rng.normal(size=days)),
    "a random walk": lambda rng, days: rng.normal(size=days).cumsum(),
}
_DAYS = (30, 90, 400)
_NOISE = 0.02


def series(calendar: str, move: str, seed: int) -> tuple[pd.DataFrame, int]:
    """Four segments with the same cycles, and the place at which one of them falls."""
    rng = np.random.default_rng([seed, 7])
    (periods, lengths), (errors, lasts) = CALENDARS[calendar], MOVES[move]
    places, pattern = np.arange(len(periods)), np.zeros(len(periods))
    for length in lengths:
        turns = (places // 24 / 7) if length == 168 else places / length
        for harmonic in (1, 2, 3):
            angle = 2 * np.pi * (harmonic * turns + rng.uniform())
            pattern += rng.uniform(0.05, 0.3) / harmonic * np.sin(angle)
    at = int(rng.integers(len(places) // 5, len(places) * 4 // 5))
    means = np.ones((len(places), 4))
    means[at : at + lasts, 0] -= 4 * errors * _NOISE / 2
    y = 1000 * np.exp(pattern)[:, None] * (means + rng.normal(0, _NOISE, means.shape))
    frame = pd.DataFrame({"t": periods.repeat(4), "a": [*"wxyz"] * len(places), "y": y.ravel()})
    return frame, at


def is_right(calendar: str, move: str, seed: int) -> bool:
    """Whether no move is found if there is none; else its period to within one, and its cause."""
    frame, at = series(calendar, move, seed)
    found = tv.diagnose(frame, numerator="y", period="t")
    if move == "none":
        return not found.events
    near: list[Any] = [*CALENDARS[calendar][0][at - 1 : at + 2]]
    return found.moved_at in near and [cause.label for cause in found.causes[:1]] == ["a = w"]


def false_alarm(noise: str, days: int, seed: int) -> bool:
    """Whether a move is found in a daily series that is only this noise."""
    y = 100 + NOISES[noise](np.random.default_rng([seed, 8]), days)
    frame = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=days), "y": y})
    return tv.diagnose(frame, numerator="y", period="t").events != []


def main() -> None:
    """Print the share of right answers for each calendar and move, and of false alarms."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--days", type=int, nargs="+", help="only false alarms, at these lengths")
    options = parser.parse_args()
    seeds, lengths = range(options.seeds), options.days or _DAYS
    warnings.simplefilter("ignore", tv.TVModelWarning)
    print("| Series |", " | ".join(MOVES), "|")
    for calendar in () if options.days else CALENDARS:
        shares = (share([[is_right(calendar, move, seed) for seed in seeds]]) for move in MOVES)
        print(f"| {calendar} |", " | ".join(shares), "|", flush=True)
    print("| False alarms in days |", " | ".join(map(str, lengths)), "|")
    for noise in NOISES:
        shares = (share([[false_alarm(noise, days, seed) for seed in seeds]]) for days in lengths)
        print(f"| {noise} |", " | ".join(shares), "|", flush=True)


if __name__ == "__main__":
    main()
