"""The first step of a fit: from rows to the cells and terms that the other steps work on.

`preparation.py` leaves out identifiers, screens in the engine if there would be too many cells
(`engine_screening.py`), groups the rows, drops useless covariates and pools rare levels
(`tidying.py`), and screens by group lasso if cells are sparse (`screening.py`). Where the methods
differ in this, they say so by a rule from `cell_rules.py`. `allocation.py` stratifies by covariates
over which the share treated varies, and `own_segments.py` measures the groups that the user names.
"""
