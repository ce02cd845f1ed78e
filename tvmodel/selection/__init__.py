"""Choosing λ, and whatever else is tuned with it.

A `Setting` is one candidate, which a `Fitter` solves (`settings`). A scorer judges it, by an
information criterion (`criteria`) or by cross-validation (`cross_validation`) over the `folds`.
`search` walks down a path of λ, and `tuning` strings such walks together. A `Selection` is the
`result`. `holdout` keeps back part of the data before any of this, to measure what was chosen.
"""
