"""How code runs: compiled loops, threads and word of progress. Nothing here knows of models."""
