"""The search for causes: a multidimensional subset scan, with sequential covering.

A cell is either in no cause, and then changes by the common trend and noise; or it is in one or
more, and then changes by about as much as they do. So overlaps and uneven hits need no terms.

1. `seeds.py` grows conjunctions from the levels that moved, by beam search.
2. `scan.py` takes each to the block that best tells moved cells from still ones. `space.py` says
   which blocks may be named, at what cost.
3. `background.py` estimates the trend and the noise from the cells in no cause, and tests a block.
4. `covering.py` takes the best block, sets its cells aside, and goes on.
"""
