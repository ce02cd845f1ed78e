"""Run in a second process on first use: compiles the loops that the main process needs last.

The main process gets them from numba's cache, or compiles them itself if they come too late.
"""

import numpy as np

from tvmodel.compiler.networks import graph_network
from tvmodel.dsl.graphs import Graph
from tvmodel.linalg.csr import from_scipy
from tvmodel.solvers.cut_pursuit.contraction import Contraction, GraphTVProblem
from tvmodel.solvers.cut_pursuit.polish import polish
from tvmodel.summary.stepwise.ascent import CoordinateAscent
from tvmodel.summary.stepwise.priors import side_prior


def main() -> None:
    """Polish a tiny problem in which two groups meet, and search a tiny term: a fit's own order."""
    graph, ones = Graph("a", "complete", (0, 1, 2)), np.ones(3)
    problem = GraphTVProblem(from_scipy(np.eye(3) + 1), ones, graph_network(graph, 1.0, 1.0))
    polish(Contraction.of(problem.uncontracted(), np.arange(1.0, 4.0)), 0.1, 3)
    CoordinateAscent([side_prior(graph)]).run(np.ones((1, 3)), np.ones((3, 1)))


if __name__ == "__main__":
    main()
