"""Linear algebra and sums on bare arrays, shared by the data, the solvers and the summaries."""
