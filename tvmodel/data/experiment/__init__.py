"""Two randomised arms, from rows or aggregates to each cell's effect and its precision."""
