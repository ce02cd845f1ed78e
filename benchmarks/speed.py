"""tvmodel's solver against OSQP, ECOS, Clarabel, the appendix's plain ADMM, and cut pursuit.

python -m benchmarks.speed [INSTANCE ...] [--cap SECONDS] [--cut-pursuit PYTHON]

Each peer is tried at tighter tolerances until its objective is within 1e-6 of tvmodel's, which is
certified to 1e-7. Cut pursuit is installed into `.venv-cut-pursuit` unless PYTHON has it.
"""

from __future__ import annotations

import argparse
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks import processes
from benchmarks.instances import INSTANCES

_ENOUGH = 1e-6
_LADDERS = {
    "tvmodel": (1e-7,),
    "osqp": (1e-5, 1e-6, 1e-7),
    "ecos": (1e-6, 1e-8),
    "clarabel": (1e-6, 1e-8),
    "plain ADMM": (1e-3, 1e-4, 1e-5),
    "cut pursuit": (1e-3, 1e-4, 1e-6),
}
_SETTING_UP = 15


class Race:
    """One instance, saved where each contender's process can read it."""

    def __init__(self, name: str, folder: Path, cap: float, python: str | None) -> None:
        instance = INSTANCES[name]
        model, data = instance.build()
        self.problem, self.folder, self.cap, self.python = model.compile(data), folder, cap, python
        fresh = pickle.dumps(self.problem)
        top = self.problem.lambda_max if instance.count > 1 else instance.lam
        lams = np.geomspace(top, instance.lam, instance.count).tolist()
        self.lams = {"tvmodel": lams, "peer": lams[-1:] if instance.peers_solve_one else lams}
        for role, own in self.lams.items():
            (folder / role).write_bytes(pickle.dumps((pickle.loads(fresh), own)))
        path = self.problem.path(lams)
        self.least, self.gap = {s.lam: s.objective for s in path}, max(s.gap for s in path)

    def run(self, name: str) -> tuple[float | None, list[str]]:
        """The seconds at the loosest tolerance that is accurate enough, and the table's cells."""
        role, answer = "tvmodel" if name == "tvmodel" else "peer", self.folder / "answer.npz"
        command: Sequence[object] = [
            sys.executable,
            "-m",
            "benchmarks.contender",
            name,
            self.folder / role,
        ]
        if name == "cut pursuit":
            if self.python is None:
                return None, ["not installed", "", ""]
            command = [
                self.python,
                Path(__file__).with_name("cut_pursuit.py"),
                self._for_cut_pursuit(),
            ]
        found: tuple[float | None, list[str]] = None, []
        for tolerance in _LADDERS[name]:
            outcome = processes.run([*command, tolerance, answer], self.cap + _SETTING_UP)
            if outcome.failure:
                said = f"over {self.cap:g} s" if outcome.failure == "cap" else "failed"
                print(f"{name} at {tolerance:g}: {outcome.failure}", file=sys.stderr)
                return found if found[1] else (None, [said, "", ""])
            saved, value = np.load(answer), self.problem._objective.value
            pairs = zip(saved["coefficients"], self.lams[role], strict=True)
            excess = max(value(u, lam) / self.least[lam] - 1 for u, lam in pairs)
            accuracy = f"gap {self.gap:.0e}" if name == "tvmodel" else f"{excess:+.0e}"
            seconds = float(saved["seconds"])
            cells = [
                f"{seconds:.3g} s",
                f"{outcome.megabytes:,.0f} MB",
                accuracy + " (short)" * (not excess <= _ENOUGH),
            ]
            found = seconds, cells
            if excess <= _ENOUGH:
                break
        return found

    def _for_cut_pursuit(self) -> Path:
        """The edges by their first node, and a factor of the Gram matrix, which it handles best."""
        objective, arrays, heads, tails, capacities, sparsity = (
            self.problem._objective,
            self.problem.arrays,
            [],
            [],
            [],
            [],
        )
        for term, weight in zip(objective.design.components, objective.weights, strict=True):
            fusion, shrinkage = term.total_variation
            heads.append(term.graph.edges[:, 0] + term.nodes.start)
            tails.append(term.graph.edges[:, 1] + term.nodes.start)
            capacities.append(weight * fusion * term.graph.weights)
            sparsity.append(np.full(term.graph.size, weight * shrinkage))
        design, response = np.empty(0), arrays.response
        if len(heads) > 1:
            values, vectors = np.linalg.eigh(arrays.gram)
            kept = values > 1e-10 * values[-1]
            design = (vectors[:, kept] * np.sqrt(values[kept])).T
            response = arrays.linear @ vectors[:, kept] / np.sqrt(values[kept])
        order = np.argsort(np.concatenate(heads), kind="stable")
        first = np.searchsorted(np.concatenate(heads)[order], np.arange(objective.design.size + 1))
        np.savez(
            self.folder / "posed.npz",
            design=design,
            response=response,
            lams=self.lams["peer"],
            first_edge=first.astype(np.uint32),
            neighbours=np.concatenate(tails)[order].astype(np.uint32),
            capacities=np.concatenate(capacities)[order],
            sparsity=np.concatenate(sparsity),
        )
        return self.folder / "posed.npz"


def cut_pursuit_python() -> str | None:
    """The interpreter of an environment with cut pursuit, made if need be; None if that fails."""
    python = Path(".venv-cut-pursuit/bin/python")
    steps = [
        [sys.executable, "-m", "venv", python.parents[1]],
        [python, "-m", "pip", "install", "-q", "numpy<2", "pycut-pursuit"],
    ]
    return (
        str(python)
        if all(subprocess.run(step, stdout=sys.stderr).returncode == 0 for step in steps)
        else None
    )


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", nargs="*", metavar="INSTANCE", help=", ".join(INSTANCES))
    parser.add_argument("--cap", type=float, default=60.0)
    parser.add_argument("--peers", nargs="*", choices=list(_LADDERS)[1:])
    parser.add_argument("--cut-pursuit", metavar="PYTHON")
    options = parser.parse_args()
    python = options.cut_pursuit or cut_pursuit_python()
    print("| Instance | Solver | Time | Peak memory | Accuracy | Ratio |\n" + "|---" * 6 + "|")
    for name in options.instances or INSTANCES:
        with tempfile.TemporaryDirectory() as folder:
            race = Race(name, Path(folder), options.cap, python)
            own, cells = race.run("tvmodel")
            print(f"| `{name}` | **tvmodel** | {' | '.join(cells)} | 1 |", flush=True)
            for peer in INSTANCES[name].peers:
                if own and (options.peers is None or peer in options.peers):
                    seconds, cells = race.run(peer)
                    ratio = (
                        f"{seconds / own:.3g}"
                        if seconds
                        else f"over {options.cap / own:.3g}" * ("over" in cells[0])
                    )
                    print(f"| | {peer} | {' | '.join(cells)} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
