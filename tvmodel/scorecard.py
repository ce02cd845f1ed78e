"""A fitted model that can be read, saved and used for prediction, with no data behind it."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel.compiler.labels import Labels
from tvmodel.compiler.prediction import linear_predictor
from tvmodel.errors import check_choice
from tvmodel.report import canvas, pages, storage
from tvmodel.report.frames import csv_text
from tvmodel.report.scorecard import page, text
from tvmodel.report.scorecard.card import Card
from tvmodel.report.writing import PathLike, write_text

if TYPE_CHECKING:
    from collections.abc import Mapping

    from matplotlib.figure import Figure

    from tvmodel._types import Floats


class Scorecard(Shareable):
    """An intercept, and what each term adds to it. A `Solution` is one, and `tv.load` gives one."""

    def __init__(self, card: Card) -> None:
        self._saved = card
        classes = card.labels.class_index
        self.intercept: Any = (
            pd.Series(card.intercepts, classes) if len(classes) else float(card.intercepts[0])
        )

    @property
    def _card(self) -> Card:
        return self._saved

    @property
    def notes(self) -> tuple[str, ...]:
        """All that was dropped, pooled or guessed."""
        return self._parameters[0].notes

    @cached
    def coef(self) -> dict[str, Any]:
        """For each term, its coefficients indexed by level."""
        labels, coefficients, _ = self._parameters
        return labels.series(coefficients)

    @property
    def _parameters(self) -> tuple[Labels, Floats, Floats]:
        """The labels, the coefficients and the intercepts, which are all that prediction needs."""
        return self._card.labels, self._card.values, self._card.intercepts

    def predict(self, frame: Any, *, linear: bool = False) -> Any:
        """The fitted response for each row; for a relative effect, the log ratio.

        Under a loss with a link it is the probability or the mean, or η itself if `linear`.
        Under `Multinomial` it is a frame with a column for each class. A number, a date or a
        point that was not seen takes its value from its neighbours.
        """
        labels, coefficients, intercepts = self._parameters
        eta = intercepts + linear_predictor(labels, coefficients, frame)
        found = eta if linear else labels.loss.predict(eta)
        index = frame.index if isinstance(frame, pd.DataFrame) else None
        return labels.frame(found, index) if labels.classes else np.asarray(found)

    def to_frame(self) -> pd.DataFrame:
        """The intercept, and then a row for each fused group, with the terms by importance.

        It has the "term", the "group"'s number, its "description" in words, the "estimate" that it
        adds, its "share" of the data and its "levels"; under `Multinomial`, the "class" too.
        """
        return self._card.to_frame()

    def to_csv(self, path: PathLike) -> None:
        """Write that table for a spreadsheet, in which no text can run as a formula."""
        write_text(path, csv_text(self._card), "utf-8-sig")

    def to_html(self, path: PathLike) -> None:
        """Write one self-contained page, with a picture and a table for each term."""
        write_text(path, pages.page(self._card))

    def save(self, path: PathLike) -> None:
        """Write versioned JSON. What `tv.load` makes of it predicts the same digits."""
        write_text(path, storage.dumps(storage.document(self._card)))

    def plot(
        self, term: str | None = None, *, positions: Mapping[Any, Any] | None = None
    ) -> Figure:
        """A term's values on its graph; by default the first. `positions` maps levels to (x, y)."""
        terms = {component.name: component for component in self._card.labels.components}
        term = next(iter(terms)) if term is None else term
        check_choice("term", term, list(terms))
        title = f"{term} at λ = {self._card.lam:.3g}"
        return canvas.figure(partial(page.draw, self._card, terms[term], title, positions))

    def __str__(self) -> str:
        return text.short_form(self._card)

    def __repr__(self) -> str:
        return f"<{text.title(self._card)}>"
