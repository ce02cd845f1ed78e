"""The public names. All else in the package, but for three modules, is private.

Those are `datasets`, `sklearn` and `testing`.
"""

from tvmodel import datasets
from tvmodel.data.checks import Check
from tvmodel.data.experiment.aggregates import aggregates
from tvmodel.data.experiment.declare import experiment, experiments
from tvmodel.data.measurements import measurements
from tvmodel.data.observations import observations
from tvmodel.data.query.topologies import infer
from tvmodel.denoising import denoise
from tvmodel.diagnosis import Diagnosis, diagnose, load
from tvmodel.dsl.builders import grid, hierarchy, nearest, star
from tvmodel.dsl.declare import cyclic, graph, nominal, ordinal
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.likelihoods import Cox, Multinomial, NegativeBinomial, Tweedie
from tvmodel.dsl.losses import Gamma, Huber, Logistic, Loss, Poisson, Quantile, Squared
from tvmodel.dsl.numeric import features, numeric
from tvmodel.dsl.penalties.base import Constraint, Penalty
from tvmodel.dsl.penalties.constraints import Bounds, Decreasing, Increasing
from tvmodel.dsl.penalties.fusion import TV, GraphOscar, Laplacian, Lasso
from tvmodel.dsl.penalties.general import Custom, Generalized
from tvmodel.dsl.penalties.grouped import GroupLasso, IsotropicTV, NetworkLasso
from tvmodel.dsl.penalties.trend import TrendFilter
from tvmodel.dsl.terms import Terms
from tvmodel.errors import TVModelError, TVModelWarning
from tvmodel.fit import Fit, Fits
from tvmodel.io import read
from tvmodel.kpi.attribution import Cause, Event
from tvmodel.learning.rounds import learn
from tvmodel.model import Model
from tvmodel.policy import Policy
from tvmodel.problem import Problem
from tvmodel.program.program import Program
from tvmodel.race import Race
from tvmodel.scorecard import Scorecard
from tvmodel.selection.result import Selection
from tvmodel.solution import Certificate, Solution
from tvmodel.solving.own_solver import Solver
from tvmodel.summary.effects import Effect, Estimate, Segment, Step
from tvmodel.verification import Verification

__all__ = [
    "TV",
    "Bounds",
    "Cause",
    "Certificate",
    "Check",
    "Constraint",
    "Cox",
    "Custom",
    "Decreasing",
    "Diagnosis",
    "Effect",
    "Estimate",
    "Event",
    "Fit",
    "Fits",
    "Gamma",
    "Generalized",
    "Graph",
    "GraphOscar",
    "GroupLasso",
    "Huber",
    "Increasing",
    "IsotropicTV",
    "Laplacian",
    "Lasso",
    "Logistic",
    "Loss",
    "Model",
    "Multinomial",
    "NegativeBinomial",
    "NetworkLasso",
    "Penalty",
    "Poisson",
    "Policy",
    "Problem",
    "Program",
    "Quantile",
    "Race",
    "Scorecard",
    "Segment",
    "Selection",
    "Solution",
    "Solver",
    "Squared",
    "Step",
    "TVModelError",
    "TVModelWarning",
    "Terms",
    "TrendFilter",
    "Tweedie",
    "Verification",
    "aggregates",
    "cyclic",
    "datasets",
    "denoise",
    "diagnose",
    "experiment",
    "experiments",
    "features",
    "graph",
    "grid",
    "hierarchy",
    "infer",
    "learn",
    "load",
    "measurements",
    "nearest",
    "nominal",
    "numeric",
    "observations",
    "ordinal",
    "read",
    "star",
]
