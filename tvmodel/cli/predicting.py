"""From the flags of `learn` to a scorecard, and from those of `predict` to scored rows."""

from __future__ import annotations

import argparse
from dataclasses import replace

import pandas as pd

from tvmodel._runtime.quiet import ignoring_warnings
from tvmodel.cli.declaring import given, listed
from tvmodel.cli.flags.scorecard import LOSSES
from tvmodel.cli.reading import read_table
from tvmodel.data.query.derived import columns_of
from tvmodel.diagnosis import load
from tvmodel.dsl import likelihoods, losses
from tvmodel.dsl.levels import spelling
from tvmodel.errors import TVModelError
from tvmodel.fit import Fit
from tvmodel.learning.rounds import learn
from tvmodel.report.scorecard.card import Card
from tvmodel.scorecard import Scorecard
from tvmodel.summary.policy import obstacle


def learn_file(options: argparse.Namespace) -> Card:
    """The scorecard, with any notes about the search after its own."""
    table = read_table(options)
    measures = given(options, "value", "weight", "offset", "groups")
    unused = table.find_all([*listed(options.without), *filter(None, measures.values())], "column")
    columns = table.find_all(listed(options.columns), "column") or table.columns
    loss = options.loss and (vars(losses) | vars(likelihoods))[LOSSES[options.loss]]()
    chosen = learn(
        table,
        columns=[str(own) for own in columns if own not in unused],
        loss=loss,
        seed=options.seed,
        **measures,
    )
    card = chosen.solution._card
    return replace(card, labels=replace(card.labels, notes=(*card.labels.notes, *chosen.notes)))


def predict_file(options: argparse.Namespace) -> pd.DataFrame:
    """The file's rows, each followed by its prediction, by one for each class, or by its effect."""
    if not isinstance(saved := load(options.saved), Scorecard | Fit):
        raise TVModelError(
            f"{options.saved!r} is not a scorecard or a single fit; give one that `learn` or `fit` "
            "saved."
        )
    table = read_table(options)
    rows = columns_of(table, table.columns)[0]
    if isinstance(saved, Fit):
        return pd.concat([rows, _effects(saved, rows)], axis=1)
    found, name = saved.predict(rows, linear=options.linear), saved._card.labels.value
    if isinstance(found, pd.DataFrame):
        found = found.rename(columns=lambda own: f"predicted {name} = {spelling(own)}")
    else:
        found = pd.Series(found, rows.index, name=f"predicted {name}")
    return pd.concat([rows, found], axis=1)


def _effects(fit: Fit, rows: pd.DataFrame) -> pd.DataFrame:
    """Each row's effect; and whether to treat it, at the cost that the fit was saved with."""
    found = pd.DataFrame({"predicted effect": fit.predict(rows)}, rows.index)
    if obstacle(fit._content):
        return found
    with ignoring_warnings(message=".* has unseen levels"):  # they have just been named
        return found.assign(treat=fit.policy(fit._content.cost or 0.0).predict(rows))
