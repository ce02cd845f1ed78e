"""Why a KPI moved. `explain.py` runs the whole diagnosis.

1. `reading.py` sums up the rows by period and cell, as `periods.py` holds them. `covariates.py`
   finds the covariates if none are given. `timeline.py` reads dates and ranges, and `windows.py`
   chooses the periods, from a step that `breaks.py` finds if need be.
2. `aspects.py` poses two questions of them: how did each cell's rate change, and how its share of
   the volume? `changes.py` turns each into cells with a response and a precision. Totals come with
   no variance, so a source from `noise_sources.py` picks one of the estimates in `noise.py`.
3. `search/` finds each aspect's blocks, and `naming.py` restates them as a person would name them.
   They are measured and put in words as a fit's are, by `tvmodel.summary`.
4. `attribution.py` divides the change in the KPI among those causes, with `credit.py`.
"""
