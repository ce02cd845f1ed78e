"""The first cause of each labelled video-stalling incident, scored by exact matches.

TVMODEL_DATA=path/to/data python -m benchmarks.incidents [--verbose]
"""

from __future__ import annotations

import itertools
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import pandas as pd

import tvmodel as tv

Conjunction = frozenset[tuple[str, str]]


def predict(path: Path, minute: int) -> set[Conjunction]:
    """The first cause against the four minutes before, as one conjunction for each combination."""
    frame = pd.read_csv(path)
    names = [name for name in frame.columns if name not in ("min", "value", "cnt")]
    model = tv.Model(sum(map(tv.nominal, names)) ** 3)
    before = [
        earlier for earlier in range(minute - 240, minute, 60) if earlier in set(frame["min"])
    ]
    periods = {"period": "min", "before": before, "after": minute}
    causes = tv.diagnose(frame, model, numerator="value", denominator="cnt", **periods).causes
    if not causes:
        return set()
    sides = [[(name, str(level)) for level in levels] for name, levels in causes[0].where.items()]
    return set(map(frozenset, itertools.product(*sides)))


def score(
    folder: Path, labels: list[dict[str, Any]], verbose: bool = False
) -> tuple[int, int, int]:
    """True positives, false positives and false negatives over these incidents."""
    hits = false = missed = 0
    for label in labels:
        found = predict(folder / label["file"], label["minute"])
        true = {frozenset(cause.items()) for cause in label["causes"]}
        hits, false, missed = (
            hits + len(found & true),
            false + len(found - true),
            missed + len(true - found),
        )
        if verbose and found != true:
            print(
                label["file"], label["causes"], [dict(sorted(own)) for own in found][:3], len(found)
            )
    return hits, false, missed


def main() -> None:
    """Print F1 and the time for each incident, reading its file included."""
    folder = Path(os.environ["TVMODEL_DATA"]) / "incidents"
    labels = json.loads((folder / "labels.json").read_text(encoding="utf-8"))
    score(folder, labels[:1])  # loads the compiled loops
    started = time.perf_counter()
    hits, false, missed = score(folder, labels, "--verbose" in sys.argv)
    seconds = (time.perf_counter() - started) / len(labels)
    print(f"F1 {2 * hits / (2 * hits + false + missed):.3f} ({hits} TP, {false} FP, {missed} FN)")
    print(f"{seconds:.2f} s for each of {len(labels)} incidents")


if __name__ == "__main__":
    main()
