"""From any table to a scorecard, with no declaration: an additive model with a few pairs.

`task` reads the arguments. `columns` decides what each column is, and gives it terms. `pairs` finds
the interactions that the residuals call for. `rounds` adds those for as long as cross-validation
improves.
"""
