"""Arrays to minimisers: ADMM, the CVXPY reference, dual norms and certificates."""
