"""The public names. All else in the package, but for `datasets` and `testing`, is private."""

from tvmodel import datasets
from tvmodel.data.aggregates import aggregates
from tvmodel.data.experiment import experiment
from tvmodel.data.files import read
from tvmodel.data.inference import infer
from tvmodel.data.observations import observations
from tvmodel.diagnosis import Diagnosis, diagnose, load
from tvmodel.dsl.builders import grid, hierarchy, nearest, star
from tvmodel.dsl.covariates import cyclic, graph, nominal, ordinal
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.penalties.base import Constraint, Penalty
from tvmodel.dsl.penalties.constraints import Bounds, Decreasing, Increasing
from tvmodel.dsl.penalties.fusion import TV, GraphOscar, Laplacian, Lasso
from tvmodel.dsl.penalties.general import Custom, Generalized, GroupLasso
from tvmodel.dsl.penalties.trend import TrendFilter
from tvmodel.dsl.terms import Terms
from tvmodel.errors import TVModelError, TVModelWarning
from tvmodel.fit import Fit
from tvmodel.model import Model
from tvmodel.problem import Problem
from tvmodel.solution import Solution
from tvmodel.summary.effects import Effect

__all__ = [
    "TV",
    "Bounds",
    "Constraint",
    "Custom",
    "Decreasing",
    "Diagnosis",
    "Effect",
    "Fit",
    "Generalized",
    "Graph",
    "GraphOscar",
    "GroupLasso",
    "Increasing",
    "Laplacian",
    "Lasso",
    "Model",
    "Penalty",
    "Problem",
    "Solution",
    "TVModelError",
    "TVModelWarning",
    "Terms",
    "TrendFilter",
    "aggregates",
    "cyclic",
    "datasets",
    "diagnose",
    "experiment",
    "graph",
    "grid",
    "hierarchy",
    "infer",
    "load",
    "nearest",
    "nominal",
    "observations",
    "ordinal",
    "read",
    "star",
]
