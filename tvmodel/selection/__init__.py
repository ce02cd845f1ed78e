"""Choosing λ.

`search` walks down a path and asks a scorer about each λ. The scorer is an information criterion
(`criteria`), or cross-validation (`cross_validation`) over the `folds`.
"""
