"""The paper's reprocess: an elastic net over the chosen groups' blocks and their complements."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from tvmodel.summary.blocks import Block
from tvmodel.summary.regression import BlockGram, Regression

_RIDGE = 0.01
_STEPS = 60
_DEPTH = 1e-4


def reprocess(
    block_gram: BlockGram, blocks: Sequence[Block], dispersion: float, per_group: float
) -> Regression:
    """The support on the elastic net's path whose least-squares refit has the best criterion.

    Columns are standardised. With a ridge the net is a non-negative least-squares problem in the
    positive and negative parts of its coefficients.
    """
    from scipy.linalg import cholesky, solve_triangular
    from scipy.optimize import nnls

    intercept = block_gram.loss.design.intercept
    candidates = _with_complements(blocks, intercept)
    gram, moments, _ = block_gram.normal_equations(candidates)
    uncentred = gram.diagonal()[int(intercept) :]
    if intercept:
        gram, moments = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0], moments[1:]
    useful = np.flatnonzero(gram.diagonal() > 1e-9 * uncentred)
    fits = [block_gram.regress([])]
    if len(useful):
        unit = np.sqrt(gram.diagonal()[useful])
        gram, moments = gram[np.ix_(useful, useful)] / unit / unit[:, None], moments[useful] / unit
        both = np.block([[gram, -gram], [-gram, gram]]) + _RIDGE * np.eye(2 * len(useful))
        root, top, supports = cholesky(both), np.abs(moments).max() or 1.0, set()
        for lam in np.geomspace(1, _DEPTH, _STEPS):
            target = solve_triangular(root, np.append(moments, -moments) / top - lam, trans="T")
            sizes = nnls(root, target, maxiter=100 * len(both))[0].reshape(2, -1).sum(axis=0)
            support = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
            if frozenset(support) not in supports:
                supports.add(frozenset(support))
                fits.append(block_gram.regress([candidates[place] for place in useful[support]]))
    return min(fits, key=lambda fit: fit.squares / dispersion + per_group * len(fit.blocks))


def _with_complements(blocks: Sequence[Block], intercept: bool) -> list[Block]:
    """Each block with any of its sides complemented; those variants tile its complement.

    Beside an intercept, a first-order block and its complement are one column.
    """
    found: dict[Block, None] = {}
    for block in blocks:
        for choice in itertools.product(*((side, ~side) for side in block.sides.values())):
            variant = Block.of(dict(zip(block.axes, choice, strict=True)))
            if not (intercept and len(block.axes) == 1 and variant.flipped(block.axes[0]) in found):
                found[variant] = None
    return list(found)
