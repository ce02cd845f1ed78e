"""Why a KPI moved. `explain.py` runs the whole diagnosis.

1. `periods.py` sums up the rows by period and cell.
2. `aspects.py` poses two questions of them: how did each cell's rate change, and how its share of
   the volume? `changes.py` turns each into cells with a response and a precision. Totals come with
   no variance, so a source from `noise_sources.py` picks one of the estimates in `noise.py`.
3. Each aspect goes through the steps of a fit, from `tvmodel.summary`. Between choosing blocks and
   measuring them, `naming.py` restates them as the causes that a person would name.
4. `attribution.py` divides the change in the KPI among those causes.
"""
