"""The columns of a model that has numeric terms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from tvmodel._types import Matrix
from tvmodel.compiler.components import Component
from tvmodel.compiler.term_matrix import term_matrix
from tvmodel.data.levels.axes import Axis, resolve
from tvmodel.data.sample import Sample
from tvmodel.dsl.specification import Specification
from tvmodel.errors import listing
from tvmodel.limits import check_cells
from tvmodel.program.columns import Columns

_NEARLY_CONSTANT = 1e-4
"""Below this ratio of spread to mean, a column's Gram entries lose half their digits."""


def feature_axes(model: Specification) -> list[Axis]:
    """For each set of features, the axis whose levels are its columns."""
    features = (c for c in model.covariates if c.columns is not None and c.topology != "numeric")
    return [resolve(covariate, covariate.levels or (), None)[0] for covariate in features]


def numeric_columns(
    components: tuple[Component, ...], sample: Sample, intercept: bool, centred: bool = True
) -> Columns:
    """The terms' columns on the sample's rows. With an intercept, dense ones may be `centred`."""
    codes = {axis.name: sample.layout.codes[:, d] for d, axis in enumerate(sample.layout.axes)}
    rows = len(sample.value)
    widths = {name: -(-_entries(own) // rows) for name, own in sample.numbers.items()}
    filled = [np.prod([widths.get(f.name, 1) for f in c.graph.factors]) for c in components]
    check_cells(rows, int(sum(filled)))
    blocks = [term_matrix(c.graph, c.slopes, codes, sample.numbers) for c in components]
    columns = Columns.of(blocks, intercept, sample.weight if intercept and centred else None)
    indicators = tuple(k for k, term in enumerate(components) if not term.is_numeric)
    return replace(columns, indicator_runs=indicators)


def conditioning_notes(components: tuple[Component, ...], sample: Sample) -> list[str]:
    """A note on slopes that vary by level, if their column is nearly constant."""
    names = {name for c in components if c.graph.size > 1 for name in c.slopes}
    dense = {
        name: own for name in sorted(names) if not sparse.issparse(own := sample.numbers[name])
    }
    flat = [n for n, own in dense.items() if 0 < own.std() < _NEARLY_CONSTANT * abs(own.mean())]
    said = (
        f"The spread of {listing(flat)} is tiny beside its mean, so a slope for each level is hard "
        "to tell from a constant for each level; subtract the mean first."
    )
    return [said] * bool(flat)


def _entries(matrix: Matrix) -> int:
    return int(matrix.nnz if sparse.issparse(matrix) else matrix.size)
