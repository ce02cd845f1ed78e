"""A covariate's levels, and the cells that they make. Nothing here talks to an engine."""
