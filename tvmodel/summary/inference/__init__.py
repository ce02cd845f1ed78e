"""The third step of a fit: estimates, standard errors and p-values for given blocks.

`estimation.py` is weighted least squares with sandwich errors, and Fisher scoring for a relative
effect. `dispersion.py` estimates overdispersion. `holdout.py` splits the information so that
effects can be chosen on one part and measured on the other. `selective.py` allows for the search
instead. `measuring.py` puts these together. `heterogeneity.py` is the overall test.
`scales.py` turns differences into lifts, and `sequential.py` makes intervals hold at every look.
"""
