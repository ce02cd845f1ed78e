"""The default method, `method="concise"`: stepwise regression on blocks, at a calibrated threshold.

It minimises the weighted residual sum of squares plus a cost for each block, which is −2 log of the
block's prior (`priors.py`) plus an entry cost. `calibration.py` sets the entry cost by simulation,
so that noise alone yields a block with chance `level`. `search.py` adds, drops and swaps blocks. It
finds the best block of a term by coordinate ascent (`ascent.py`), one side at a time (`sides.py`);
a coarse total-variation path only supplies starting points. `overdispersion.py` repeats the search
when the size of the noise is unknown. `method.py` runs all this, and then drops any block that its
sandwich standard error does not support. `rivals.py` finds how nearly other blocks were chosen,
and `alternatives.py` those that the data cannot tell from the chosen ones.
"""
