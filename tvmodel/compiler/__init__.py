"""Terms and cells to plain arrays, and coefficients back to labelled levels."""
