"""A daily KPI at the defaults: incidents that are found, and causes that are only noise or trend.

python -m benchmarks.events [--seeds 200] [--first 1000] [--only WORD ...] [--workers N] [--time]

Each trial takes a seed and says whether something happened.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import tvmodel as tv
from benchmarks.causes import grid
from benchmarks.study import share
from benchmarks.timing import median_seconds
from benchmarks.trials import outcomes, trial_parser

START, DAYS = pd.Timestamp("2025-03-03"), 63
LAST_WEEKS = {"before": "2025-04-21..2025-04-27", "after": "2025-04-28..2025-05-04"}
Factor = Callable[[pd.DataFrame, np.random.Generator], Any]


def store(
    seed: int, factor: Factor = lambda *_: 1.0, sizes: tuple[int, ...] = (6, 3, 4), days: int = DAYS
) -> pd.DataFrame:
    """Visits, carts and orders, with a weekly pattern and 2% of noise that each day shares.

    A level's traffic falls as 1 / (2 + its number), and its conversion is random. There are about
    4,000 visits for each cell and day. `factor` multiplies the rate of orders, and sees `n`, the
    day's number, and the usual `rate`.
    """
    rng = np.random.default_rng([seed, 26])
    cells = grid(sizes)
    codes = [cells[name].str[1:].astype(int).to_numpy() for name in cells]
    traffic = np.prod([1 / (2.0 + own) for own in codes], axis=0)
    rate = 0.035 * np.prod([rng.lognormal(0, 0.35, own.max() + 1)[own] for own in codes], axis=0)
    cells = cells.assign(traffic=4_000 * traffic / traffic.mean(), rate=rate.clip(0.004, 0.15))
    rows = pd.DataFrame({"n": range(days)}).merge(cells, how="cross")
    weekly = rng.lognormal(0, [[0.15], [0.06]], (2, 7))[:, rows["n"] % 7]
    rate = rows["rate"] * weekly[1] * rng.lognormal(0, 0.02, days)[rows["n"]] * factor(rows, rng)
    rows["day"] = START + pd.to_timedelta(rows["n"], "D")
    rows["visits"] = rng.poisson(rows["traffic"] * weekly[0])
    rows["carts"] = rng.binomial(rows["visits"], 0.4)
    rows["orders"] = rng.binomial(rows["carts"], np.clip(rate / 0.4, 0, 1))
    return rows.drop(columns=["n", "traffic", "rate"])


def diagnosed(rows: pd.DataFrame, **options: Any) -> tv.Diagnosis:
    """Orders for each visit."""
    rows = rows if "steps" in options else rows.drop(columns="carts")
    roles = {"numerator": "orders", "denominator": "visits", "period": "day"}
    return tv.diagnose(rows, **roles | options)


def hit(where: Mapping[str, str], size: float, first: int, last: int = 10**6) -> Factor:
    """That segment's rate is multiplied by `size` from the day `first` to the day `last`."""

    def factor(rows: pd.DataFrame, _: np.random.Generator) -> Any:
        inside = np.all(
            [rows["n"].between(first, last), *(rows[k] == v for k, v in where.items())], 0
        )
        return np.where(inside, size, 1.0)

    return factor


def slide(where: Mapping[str, str], size: float) -> Factor:
    """That segment's rate falls evenly over all the days, to `size` times its first."""
    return lambda rows, rng: 1 - (1 - hit(where, size, 0)(rows, rng)) * rows["n"] / rows["n"].max()


def wander(column: str | None, memory: float, shock: float = 0.02) -> Factor:
    """Each level of the column, or else the whole, follows its own autoregression."""
    return partial(_wandering, column, memory, shock)


def _wandering(
    column: str | None, memory: float, shock: float, rows: pd.DataFrame, rng: np.random.Generator
) -> Any:
    codes = pd.factorize(rows[column])[0] if column else np.zeros(len(rows), dtype=int)
    shocks = rng.normal(0, shock, (codes.max() + 1, rows["n"].max() + 1))
    return np.exp(lfilter([1], [1, -memory], shocks)[codes, rows["n"]])


def is_found(kind: str, depth: int, size: float, seed: int) -> bool:
    """Whether a random segment of that depth is a cause, and its event is of the right kind."""
    rng = np.random.default_rng([seed, 27])
    names = rng.choice([*"abc"], depth, replace=False).tolist()
    where = {name: f"{name}{rng.integers(3)}" for name in names}
    at = int(rng.integers(20, DAYS - 4))
    factors = {"step": hit(where, size, at), "dip": hit(where, size, at, at)}
    factor = factors.get(kind, slide(where, size))
    if kind == "offset":
        other = where | {names[0]: f"{names[0]}{(int(where[names[0]][1]) + 1) % 3}"}
        both = hit(where, size, at), hit(other, 1 / size, at)
        factor, kind = (lambda *given: both[0](*given) * both[1](*given)), "step"
    found, wanted = diagnosed(store(seed, factor)), {k: (v,) for k, v in where.items()}
    is_event = any((own.kind, dict(own.where)) == (kind, wanted) for own in found.events)
    return is_event and wanted in [dict(cause.where) for cause in found.causes]


def blames_a_segment(scale: str, periods: Mapping[str, str], seed: int) -> bool:
    """In the last week every rate falls by a fifth, or rises by a point."""

    def factor(rows: pd.DataFrame, _: np.random.Generator) -> Any:
        return np.where(rows["n"] >= 56, 0.8 if scale == "ratio" else 1 + 0.01 / rows["rate"], 1)

    return bool(diagnosed(store(seed, factor), **periods).causes)


def has_an_alarm(factor: Factor, periods: Mapping[str, str], seed: int) -> bool:
    """Whether there is any event or cause."""
    found = diagnosed(store(seed, factor), **periods)
    return bool(found.events or found.causes)


def is_found_amid_wandering(size: float, periods: Mapping[str, str], seed: int) -> bool:
    """A level of a wandering covariate falls in the last week."""
    both = wander("a", 0.8), hit({"a": "a1"}, size, 56)
    found = diagnosed(store(seed, lambda *given: both[0](*given) * both[1](*given)), **periods)
    return {"a": ("a1",)} in [dict(cause.where) for cause in found.causes]


def names_the_step(periods: Mapping[str, str], seed: int) -> bool:
    """A fifth of one segment's carts no longer become orders."""
    rows = store(seed, hit({"a": "a1", "b": "b0"}, 0.8, 56))
    causes = diagnosed(rows, steps=["carts"], **periods).causes
    wanted = {"a": ("a1",), "b": ("b0",)}, ("carts", "orders")
    return bool(causes) and (dict(causes[0].where), causes[0].step) == wanted


_MODES = {"no periods": {}, "two weeks": LAST_WEEKS}
_SIZES = {
    "step": ((1, 0.85), (2, 0.7), (3, 0.5), (3, 0.0)),
    "dip": ((1, 0.5), (1, 0.7), (2, 0.5), (3, 0.1)),
    "drift": ((1, 0.6), (1, 0.8), (2, 0.6), (3, 0.3)),
    "offset": ((1, 0.8), (2, 0.7)),
}
_NOISES = {
    "none": wander(None, 0.0, 0.0),
    **{
        f"{'a random walk' if memory == 1 else f'autocorrelation {memory}'} in {name}": wander(
            column, memory, 0.02 if column else 0.04
        )
        for name, column in (("the whole", None), ("segments", "a"))
        for memory in (0.5, 0.8, 1)
    },
}
TRIALS: dict[str, Callable[[int], bool]] = {
    **{
        f"found: {kind} to {size} at depth {depth}": partial(is_found, kind, depth, size)
        for kind, sizes in _SIZES.items()
        for depth, size in sizes
    },
    **{
        f"shared {scale}, {mode}: a cause": partial(blames_a_segment, scale, periods)
        for scale in ("ratio", "difference")
        for mode, periods in _MODES.items()
    },
    **{
        f"alarm, {mode}: {name}": partial(has_an_alarm, factor, periods)
        for mode, periods in _MODES.items()
        for name, factor in _NOISES.items()
    },
    **{
        f"amid wandering, {mode}: a step to 0.75 is found": partial(
            is_found_amid_wandering, 0.75, own
        )
        for mode, own in _MODES.items()
    },
    **{f"funnel, {mode}: right": partial(names_the_step, own) for mode, own in _MODES.items()},
}


def timed(sizes: tuple[int, ...]) -> str:
    """A year with one incident, beside a group-by on the covariates and the day."""
    rows = store(0, hit({"a": "a3", "c": "c2"}, 0.7, 200), sizes, 365)
    ours = median_seconds(lambda: diagnosed(rows), runs=3)
    peer = median_seconds(lambda: rows.groupby([*rows][:-3])["orders"].sum(), runs=3)
    return f"{np.prod(sizes):,} cells: {ours:.1f} s, or {ours / peer:.0f} group-bys"


def main() -> None:
    """Print the table as Markdown."""
    parser = trial_parser(__doc__)
    parser.add_argument("--time", action="store_true", help="time large tables instead")
    options = parser.parse_args()
    if options.time:
        for sizes in (10, 10, 5, 5), (20, 10, 10, 5), (20, 20, 10, 5):
            print(timed(sizes), flush=True)
        return
    print("| Trial | Result |\n|---|---|")
    for name, found in outcomes(TRIALS, options):
        print(f"| {name} | {share([found])} |", flush=True)


if __name__ == "__main__":
    main()
