"""What was expected of a segment in each period, and how far it usually strays from that.

One model serves both to find events and to judge the causes between two given periods.

1. `panel.py` holds every cell's amount in every period. A segment is expected to keep its usual
   standing against the rest, so the noise that a period shares cancels.
2. `series.py` turns a segment's departures from that into one series, and `wander.py` fits its
   noise: white, plus an autoregression that may be a random walk.
3. `shapes.py` finds and tests the step, the excursion or the drift that a series has.
4. `proposals.py` scans many segments quickly, for the few that are worth such a test.
5. `moves.py` takes the clearest, allows for its shape in every series, and goes on.
"""
