"""Covariates, graphs, terms and penalties: immutable values that hold no data."""
