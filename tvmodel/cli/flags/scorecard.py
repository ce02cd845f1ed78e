"""The flags of `learn` and `predict`."""

from __future__ import annotations

import argparse

LOSSES = {
    "squared": "Squared",
    "logistic": "Logistic",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "negative-binomial": "NegativeBinomial",
    "multinomial": "Multinomial",
}
"""The class that each choice of --loss stands for, at its defaults."""

ARGUMENTS = ("value", "columns", "offset")
"""The arguments of `learn` that have flags of the same name, and that no other command has."""

LEARN_EXAMPLES = """examples:
  tvmodel learn customers.csv --value churned --json churn.json --html churn.html
  tvmodel learn claims.csv --value claims --loss poisson --offset log_years --without policy"""

PREDICT_EXAMPLES = """example:
  tvmodel predict churn.json new_customers.csv --csv scored.csv"""


def add_learning(command: argparse.ArgumentParser) -> None:
    """What to predict, and from what."""
    add = command.add_argument_group("the model").add_argument
    add("--value", required=True, metavar="COLUMN", help="the column to predict")
    add(
        "--loss",
        choices=LOSSES,
        metavar="NAME",
        help=f"one of {', '.join(LOSSES)} (default: logistic for two values that are 0 and 1 or "
        "text, multinomial for other text, and otherwise squared)",
    )
    add("--columns", action="append", metavar="A,B", help="the predictors (default: all the rest)")
    add("--without", action="append", metavar="A,B", help="columns that must not be used")
    add("--weight", metavar="COLUMN", help="each row's weight")
    add("--offset", metavar="COLUMN", help="a known part of the sum, such as the log of exposure")
    add("--groups", metavar="COLUMN", help="rows that belong together, such as a customer's")
    add("--seed", type=int, default=0, help="deals the rows into folds (default: 0)")


def add_saved(command: argparse.ArgumentParser) -> None:
    """The scorecard, or the fit, to predict with."""
    command.add_argument(
        "saved", metavar="SAVED", help="what `learn --json`, `fit --json` or `save` wrote"
    )


def add_predictions(command: argparse.ArgumentParser) -> None:
    """Where the rows go, each with its prediction."""
    add = command.add_argument_group("output").add_argument
    add("--csv", nargs="?", const="-", default="-", metavar="FILE", help="default: standard output")
    add("--linear", action="store_true", help="the sum itself, such as the log odds")
    command.set_defaults(json=None, html=None)
