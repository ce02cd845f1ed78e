"""Today's solver against that of an earlier commit, on the instances of `benchmarks.speed`.

python -m benchmarks.releases COMMIT [INSTANCE ...] [--seconds 6]

Each tree has a process of its own, and the two take turns, lap by lap. So both meet the same load
on the machine. The ratio is the median of the pairs' ratios.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.speed import INSTANCES

_FEWEST_LAPS = 5
_WORKER = """
import pickle, sys, time
import numpy as np
from benchmarks import contender, speed

instance = speed.INSTANCES[sys.argv[1]]
model, data = instance.build()
problem = model.compile(data)
fresh = pickle.dumps((problem, dict(speed.UNIT_NETWORKS)))
top = problem.lambda_max if instance.count > 1 else instance.lam
lams = np.geomspace(top, instance.lam, instance.count).tolist()
del model, data, problem
for _ in sys.stdin:
    solve = contender.set_up("tvmodel", *pickle.loads(fresh), lams, 1e-8)
    started = time.perf_counter()
    solve()
    seconds = time.perf_counter() - started
    del solve
    print(seconds, flush=True)
"""
"""It runs in either tree, and times what `benchmarks.speed` times there."""


def laps(trees: list[Path], name: str, seconds: float) -> list[list[float]]:
    """Each turn's time in each tree, after a turn that loads the code."""
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", _WORKER, name],
            cwd=tree,
            env={**os.environ, "PYTHONPATH": str(tree)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for tree in trees
    ]

    def lap(worker: subprocess.Popen) -> float:
        print(file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    turns = [[lap(worker) for worker in workers]]
    end = time.perf_counter() + seconds
    while len(turns) <= _FEWEST_LAPS or time.perf_counter() < end:
        turns.append([lap(worker) for worker in workers])
    for worker in workers:
        worker.communicate()
    return turns[1:]


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="or a folder that holds one")
    parser.add_argument("instances", nargs="*", metavar="INSTANCE", help=", ".join(INSTANCES))
    parser.add_argument("--seconds", type=float, default=6.0)
    options, today = parser.parse_args(), Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        earlier = Path(options.commit).resolve()
        if not earlier.is_dir():
            archive = subprocess.check_output(["git", "archive", options.commit], cwd=today)
            subprocess.run(["tar", "-x", "-C", earlier := Path(folder)], input=archive, check=True)
        print("| Instance | Then | Today | Ratio |\n" + "|---" * 4 + "|")
        for name in options.instances or INSTANCES:
            turns = laps([earlier, today], name, options.seconds)
            then, now = (median(own) for own in zip(*turns, strict=True))
            ratio = median(second / first for first, second in turns)
            print(f"| `{name}` | {then:.3g} s | {now:.3g} s | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
