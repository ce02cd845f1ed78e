"""How many rows and levels there are, found without grouping by all the covariates."""

from __future__ import annotations

from collections.abc import Sequence

import narwhals.stable.v2 as nw

from tvmodel.data.query.table import Table, collect
from tvmodel.dsl.covariates import Covariate

ROWS_TO_SEE = 50_000
"""The size of the sample that is used to spot identifier columns cheaply."""


def count_rows(table: Table, covariate: Covariate) -> int:
    """The rows of the table. A covariate is named so that no other column has to be readable."""
    frame = table.select([table.find(covariate.name, "covariate")]).frame
    return int(collect(frame.select(n=nw.len()))["n"].iloc[0])


def count_levels(
    table: Table, covariates: Sequence[Covariate], rows: int | None = None
) -> dict[str, int]:
    """Each covariate's number of bins or distinct values, in the first `rows` rows if given."""
    counts = {c.name: c.bin_count for c in covariates if c.bin_count is not None}
    columns = {c.name: table.find(c.column, "covariate") for c in covariates if c.bins is None}
    if columns:
        selection = table.select(list(columns.values()))
        keys = {f"k{d}": selection.column(column) for d, column in enumerate(columns.values())}
        frame = selection.frame if rows is None else selection.frame.head(rows)
        found = collect(frame.select(**keys).select(nw.all().n_unique()))
        counts |= dict(zip(columns, map(int, found.iloc[0]), strict=True))
    return {covariate.name: counts[covariate.name] for covariate in covariates}
