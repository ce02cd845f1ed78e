"""The convex functions that a block may apply. `base` lists what one can say of itself."""
