"""The first step of a fit: from rows to the cells and terms that the other steps work on.

It flows one way. `plan.py` asks the engine all that has to be known beforehand: it leaves out
identifiers, cuts numbers into bins (`cuts.py`), and screens if there would be too many cells
(`engine_screening.py`). `preparation.py` then groups the rows once, and works on those sums alone.
It drops useless covariates and pools rare levels (`tidying.py`), deals with covariates over which
the share treated varies (`allocation.py`), and screens by group lasso if cells are sparse
(`screening.py`). Where the methods differ in this, they say so by a rule from `cell_rules.py`.

`own_segments.py` groups the rows by the columns of each segment that the user names.
"""
