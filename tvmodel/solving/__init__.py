"""A compiled model with the solver that the user names. It joins `compiler` to `solvers`.

- `backends`: from a name, a `Solver` or a function to a driver, between detrending and its reverse.
- `own_solver`: `tv.Solver`, as a method that the driver can run.
- `reference`: CVXPY's solvers, on `compiler.formulation`.
- `certifier`: a verdict on coefficients that come with no dual point.
"""
