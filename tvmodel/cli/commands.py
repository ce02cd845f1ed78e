"""What each command computes."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from tvmodel import datasets
from tvmodel.cli.diagnosing import diagnose_file
from tvmodel.cli.fitting import fit_file, refit_file
from tvmodel.cli.predicting import learn_file, predict_file
from tvmodel.data.experiment.declare import experiment
from tvmodel.dsl.declare import nominal
from tvmodel.kpi.attribution import Attribution
from tvmodel.model import Model
from tvmodel.report.scorecard.card import Card
from tvmodel.summary.effects import Family


class Results(NamedTuple):
    """Fits come with `names` that tell each from its fellows."""

    content: Family | Attribution | Card | pd.DataFrame
    names: Sequence[str] = ("",)


def demo(options: argparse.Namespace) -> Results:
    """The paper's Example 1."""
    model = Model((nominal("x1") + nominal("x2") + nominal("x3") + nominal("x4")) ** 2)
    data = experiment(datasets.example1(), outcome="y", arm="arm", control="control")
    return Results(model.fit_all([data])._content)


def fit(options: argparse.Namespace) -> Results:
    """Where an experiment's effects differ."""
    fits, names = fit_file(options)
    return Results(fits._content, names)


def refit(options: argparse.Namespace) -> Results:
    """A saved fit's effects on other data."""
    fits, names = refit_file(options)
    return Results(fits._content, names)


def diagnose(options: argparse.Namespace) -> Results:
    """The causes of a KPI's move."""
    return Results(diagnose_file(options)._content)


def learn(options: argparse.Namespace) -> Results:
    """A scorecard for one column."""
    return Results(learn_file(options))


def predict(options: argparse.Namespace) -> Results:
    """Rows with their predictions."""
    return Results(predict_file(options))
