"""Named trials, each a function of a seed, run over many seeds in several processes."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import tvmodel as tv


def trial_parser(description: str | None) -> argparse.ArgumentParser:
    """With the flags that choose the trials, the seeds and the workers."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first", type=int, default=1_000)
    parser.add_argument("--only", nargs="+", default=[""], help="trials whose names start so")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    return parser


def outcomes(
    trials: Mapping[str, Callable[[int], Any]], options: argparse.Namespace
) -> Iterator[tuple[str, list[Any]]]:
    """Each chosen trial's name, and what it gave on each seed."""
    os.environ.update(TVMODEL_THREADS="1", OPENBLAS_NUM_THREADS="1")
    seeds = range(options.first, options.first + options.seeds)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for name, trial in trials.items():
            if name.startswith(tuple(options.only)):
                yield name, [*pool.map(partial(_quietly, trial), seeds)]


def _quietly(trial: Callable[[int], Any], seed: int) -> Any:
    warnings.simplefilter("ignore", tv.TVModelWarning)
    return trial(seed)
