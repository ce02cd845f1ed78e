"""The largest problems that are accepted. Each check runs before the memory is allocated."""

from __future__ import annotations

from tvmodel.errors import TVModelError

TERMS = 10_000
UNKNOWNS = 20_000_000
EDGES = 100_000_000
CELLS = 50_000_000
CELL_TERMS = 1_000_000_000
DENSE = 20_000


def _check(subject: str, size: int, unit: str, limit: int, remedy: str) -> None:
    if size > limit:
        raise TVModelError(f"{subject} {size:,} {unit}; the limit is {limit:,}. {remedy}")


def check_terms(count: int) -> None:
    """Refuse a model with too many terms."""
    _check("The model would have", count, "terms", TERMS, "Use a lower order or fewer covariates.")


def check_unknowns(sizes: dict[str, int], at_least: bool = False) -> None:
    """Refuse a model with too many coefficients, naming its largest term."""
    largest, has = max(sizes, key=sizes.__getitem__), " at least" * at_least
    remedy = f"Term {largest!r} alone has{has} {sizes[largest]:,}: "
    remedy += "remove it, or bin or group its levels."
    _check(f"The model would have{has}", sum(sizes.values()), "unknowns", UNKNOWNS, remedy)


def check_edges(name: str, count: int) -> None:
    """Refuse to list too many edges."""
    remedy = "Use tv.TV with solver='admm', which lists no complete graph, or use fewer levels."
    _check(f"Term {name!r} would need a list of", count, "edges", EDGES, remedy)


def check_cells(cells: int, terms: int = 1) -> None:
    """Refuse too many cells, or too large a design."""
    remedy = "Use fewer covariates or a lower order, or bin or group their levels."
    _check("The data fall into", cells, "cells", CELLS, remedy)
    _check("The design would have", cells * terms, "entries (cells × terms)", CELL_TERMS, remedy)


def check_rows(rows: int) -> None:
    """Refuse to bring too many rows into memory."""
    remedy = (
        "Numeric terms, some losses and cross-validation need each row; take a sample, or bin the "
        "numeric columns with tv.ordinal, or choose λ by criterion='bic'."
    )
    _check("Memory would have to hold", rows, "rows", CELLS, remedy)


def check_dense(what: str, size: int, remedy: str) -> None:
    """Refuse a dense square matrix that is too large."""
    _check(f"{what} needs a dense matrix with", size, "columns", DENSE, remedy)
