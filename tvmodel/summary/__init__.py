"""Sums up cells as a few effects. `summarise.py` runs the four steps of a fit.

1. Rows to cells: `prepare/`. No later step sees the data.
2. Choose blocks: `selection.py`, by the method in `stepwise/` or the one in `paper/`.
3. Measure them: `inference/`.
4. Put them in words: `wording.py` and `conclusions.py`, which give the values of `effects.py`.

The first two are repeated where `thresholds.py` divides the bins of a numeric covariate.
`policy.py` decides whom to treat from those values alone, so it works on a saved fit too.

A block (`blocks.py`) is a conjunction of conditions on covariates, such as `os in {iOS, macOS} and
age < 30`. Each condition's set of levels is one of the block's sides.
"""
