"""tvmodel's solver against OSQP, ECOS, Clarabel, the appendix's plain ADMM, and specialists.

python -m benchmarks.speed [INSTANCE ...] [--rounds N] [--cap SECONDS] [--cut-pursuit PYTHON]
    [--condat PYTHON] [--adelie PYTHON] [--glum PYTHON] [--skglm PYTHON]

Each peer is tried at tighter tolerances until its objective is within 1e-8 of tvmodel's, which is
certified to 1e-8. The solvers then take turns for some rounds, and each ratio is the median of the
rounds' ratios. An instance with a baseline also takes turns with tvmodel on that plainer instance.
Each specialist is installed into an environment such as `.venv-condat`, unless its PYTHON has it.
"""

from __future__ import annotations

import argparse
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks import adelie, instances, likelihoods, processes, regressions
from tvmodel._runtime.threads import thread_count
from tvmodel.compiler.networks import UNIT_NETWORKS

INSTANCES = instances.INSTANCES | regressions.INSTANCES

_ENOUGH = 1e-8
_LADDERS = {
    "tvmodel": (1e-8,),
    "osqp": (1e-6, 1e-7, 1e-8, 1e-9),
    "ecos": (1e-8, 1e-10),
    "clarabel": (1e-7, 1e-8, 1e-9, 1e-10),
    "clarabel, with CVXPY": (1e-7, 1e-8, 1e-9, 1e-10),
    "adelie": (1e-5, 1e-7, 1e-9, 1e-11),
    "glum": (1e-5, 1e-6, 1e-7, 1e-8),
    "skglm": (1e-5, 1e-6, 1e-7, 1e-8),
    "plain ADMM": (1e-3, 1e-4, 1e-5),
    "cut pursuit": (1e-3, 1e-4, 1e-6),
    "cut pursuit, balanced": (1e-3, 1e-4, 1e-6),
    "condat": (0.0,),
}
_PACKAGES = {
    "cut-pursuit": "pycut-pursuit",
    "condat": "condat-tv",
    "adelie": "adelie",
    "glum": "glum",
    "skglm": "skglm",
}
_SETTING_UP = 300


class Lap(NamedTuple):
    """One run. `excess` is how far its objective is above tvmodel's, as a share of that."""

    seconds: float
    megabytes: float
    excess: float
    tolerance: float


class Race:
    """One instance, saved where each contender's process can read it."""

    def __init__(self, name: str, folder: Path, cap: int, pythons: dict[str, str | None]) -> None:
        instance = INSTANCES[name]
        UNIT_NETWORKS.clear()  # an earlier instance's would count towards this one's memory
        model, data = instance.build()
        self.problem, self.folder, self.cap = model.compile(data), folder, cap
        self.pythons = pythons
        fresh = pickle.dumps((self.problem, dict(UNIT_NETWORKS)))
        top = self.problem.lambda_max if instance.count > 1 else instance.lam
        lams = np.geomspace(top, instance.lam, instance.count).tolist()
        self.lams = {"tvmodel": lams, "peer": lams[-1:] if instance.peers_solve_one else lams}
        for role, own in self.lams.items():
            (folder / role).write_bytes(pickle.dumps((*pickle.loads(fresh), own)))
        path = self.problem.path(lams)
        self.least, self.gap = {s.lam: s.objective for s in path}, max(s.gap for s in path)
        self.baseline: dict[str, Race] = {}
        if other := instance.baseline:
            (folder / other).mkdir()
            self.baseline[f"tvmodel on `{other}`"] = Race(other, folder / other, cap, pythons)

    def run(self, names: list[str], rounds: int) -> dict[str, list[Lap] | str]:
        """Each solver's lap in each round, or why it has none. A tolerance is found only once."""
        first = {name: self._first_lap(name) for name in names}
        laps = {name: [lap] for name, lap in first.items() if isinstance(lap, Lap)}
        for _ in range(rounds - 1):
            for name, own in laps.items():
                lap = self._lap(name, own[0].tolerance)
                if lap == "failed":
                    raise SystemExit(f"{name} failed on a problem that it had solved.")
                own.append(lap if isinstance(lap, Lap) else own[0]._replace(seconds=self.cap))
        return {name: lap if isinstance(lap, str) else laps[name] for name, lap in first.items()}

    def _first_lap(self, name: str) -> Lap | str:
        """The run at the loosest tolerance that is enough, or after which no other does better."""
        best: Lap | None = None
        for tolerance in _LADDERS["tvmodel" if name in self.baseline else name]:
            lap = self._lap(name, tolerance)
            print(f"{name} at {tolerance:g}: {lap}", file=sys.stderr)
            if isinstance(lap, str) or (best and not lap.excess < best.excess / 2):
                return best or lap
            best = lap
            if lap.excess <= _ENOUGH:
                break
        return lap

    def _lap(self, name: str, tolerance: float) -> Lap | str:
        if name in self.baseline:
            return self.baseline[name]._lap("tvmodel", tolerance)
        role, answer = "tvmodel" if name == "tvmodel" else "peer", self.folder / "answer.npz"
        if (environment := _environment(name)) is None:
            command = [sys.executable, "-m", "benchmarks.contender", name, self.folder / role]
        elif not (python := self.pythons[environment]):
            return "not installed"
        elif not self.problem.program.loss.is_quadratic:
            posed = likelihoods.pose(self.problem, self.lams[role], self.folder)
            command = [python, "-m", "benchmarks.likelihoods", name, posed]
        elif name == "adelie":
            posed = adelie.pose(self.problem, self.lams[role], self.folder, thread_count())
            command = [python, "-m", "benchmarks.adelie", posed]
        elif name == "condat":
            command = [python, "-m", "benchmarks.condat", self._for_condat()]
        else:
            command = [python, "-m", "benchmarks.cut_pursuit", name, self._for_cut_pursuit()]
        outcome = processes.run([*command, tolerance, self.cap, answer], self.cap + _SETTING_UP)
        if outcome.failure:
            print(outcome.failure, file=sys.stderr)
            return "over" if outcome.failure == "cap" else "failed"
        saved, value = np.load(answer), self.problem._objective.value
        pairs = zip(saved["coefficients"], self.lams[role], strict=True)
        excess = np.max([value(u, lam) / self.least[lam] - 1 for u, lam in pairs])
        return Lap(float(saved["seconds"]), outcome.megabytes, float(excess), tolerance)

    def _for_condat(self) -> Path:
        """The signal in the chain's order. Each node has one observation of unit weight."""
        objective = self.problem._objective
        lams = objective.weights[0] * np.array(self.lams["peer"])
        np.savez(self.folder / "posed.npz", signal=objective.quadratic.linear[:-1], lams=lams)
        return self.folder / "posed.npz"

    def _for_cut_pursuit(self) -> Path:
        """The edges by their first node, and a factor of the Gram matrix, which it handles best."""
        objective, arrays = self.problem._objective, self.problem.arrays
        heads, tails, capacities, sparsity = [], [], [], []
        for term, weight in zip(objective.components, objective.weights, strict=True):
            fusion, shrinkage = term.total_variation.fusion, term.total_variation.sparsity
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
        first = np.searchsorted(np.concatenate(heads)[order], np.arange(objective.design.width + 1))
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


def _environment(peer: str) -> str | None:
    """The environment of its own that a peer runs in, if it has one."""
    return next((name for name in _PACKAGES if peer.replace(" ", "-").startswith(name)), None)


def _python(environment: str) -> str | None:
    """The interpreter of a peer's environment, made if need be; None if that fails."""
    python = Path(f".venv-{environment}/bin/python")
    steps = [
        [sys.executable, "-m", "venv", python.parents[1]],
        [python, "-m", "pip", "install", "-q", "numpy<2", _PACKAGES[environment]],
    ]
    return (
        str(python)
        if all(subprocess.run(step, stdout=sys.stderr).returncode == 0 for step in steps)
        else None
    )


def cells(laps: list[Lap] | str, own: list[Lap], cap: int) -> list[str]:
    """A solver's median time, its memory and accuracy, and its time over tvmodel's `own`."""
    if laps == "over":
        return [f"over {cap} s", "", "", f"over {cap / median(lap.seconds for lap in own):,.0f}"]
    if isinstance(laps, str):
        return [laps, "", "", ""]
    ratios = [lap.seconds / mine.seconds for lap, mine in zip(laps, own, strict=True)]
    excess = max(lap.excess for lap in laps)
    return [
        f"{median(lap.seconds for lap in laps):.3g} s",
        f"{median(lap.megabytes for lap in laps):,.0f} MB",
        f"{max(excess, 0):.0e}" + ", short" * (not excess <= _ENOUGH),
        "{} ({} to {})".format(*(_rounded(f(ratios)) for f in (median, min, max))),
    ]


def _rounded(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,g}"


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", nargs="*", metavar="INSTANCE", help=", ".join(INSTANCES))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cap", type=int, default=60)
    parser.add_argument("--peers", nargs="*", choices=list(_LADDERS)[1:])
    for environment in _PACKAGES:
        parser.add_argument(f"--{environment}", dest=environment, metavar="PYTHON")
    options = parser.parse_args()
    pythons: dict[str, str | None] = {}
    print("| Instance | Solver | Time | Peak memory | Accuracy | Ratio |\n" + "|---" * 6 + "|")
    for name in options.instances or INSTANCES:
        peers = [p for p in INSTANCES[name].peers if options.peers is None or p in options.peers]
        for environment in set(filter(None, map(_environment, peers))) - pythons.keys():
            pythons[environment] = getattr(options, environment) or _python(environment)
        with tempfile.TemporaryDirectory() as folder:
            race = Race(name, Path(folder), options.cap, pythons)
            laps = race.run(["tvmodel", *race.baseline, *peers], options.rounds)
        if isinstance(own := laps.pop("tvmodel"), str):
            raise SystemExit(f"tvmodel on {name}: {own}")
        seconds, memory, _, _ = cells(own, own, options.cap)
        print(f"| `{name}` | **tvmodel** | {seconds} | {memory} | gap {race.gap:.0e} | 1 |")
        for peer, found in laps.items():
            print(f"| | {peer} | {' | '.join(cells(found, own, options.cap))} |", flush=True)


if __name__ == "__main__":
    main()
