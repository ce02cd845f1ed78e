"""Why a KPI moved. A `Case`, in `case.py`, holds one KPI's data and runs the steps.

1. `reading.py` sums up the rows by period and cell, as `periods.py` holds them. `covariates.py`
   finds the covariates if none are given, and `timeline.py` reads dates and ranges.
2. `history/` models what was expected in each segment and period, with the seasons of `cycles.py`.
   With no periods given, `events.py` has it find the moves, and `windows.py` puts two sets of
   periods around each. `weekdays.py` says if two sets are unlike.
3. `explain.py` compares the two sets. `aspects.py` asks how each cell's rate changed, and how its
   share of the volume; `changes.py` turns each into cells with a response and a precision. Totals
   come with no variance, so a source from `noise_sources.py` picks an estimate in `noise.py`.
4. `search/` finds each aspect's blocks, and `naming.py` restates them as a person would name them.
   Those that also stand out from their own history are measured by `tvmodel.summary`.
5. `attribution.py` divides the change in the KPI among those causes, with `credit.py`. If there are
   none, `caveats.py` says what could have been missed.
"""
