"""Queries on the user's data, written once in narwhals and run by the data's own engine.

The engine is pandas, Polars, Arrow, DuckDB (which also reads files), Ibis or Spark. `table` selects
columns and collects results. `survey` makes a first pass to check the numeric columns (`measures`).
`grouping` then runs the main group-by, with the bin edges from `bins` and the aggregates from
`moments`. `counting`, `topologies` and `encoding` count levels, guess topologies and encode rows
for prediction. `spark` and `views` work around the quirks of Spark and Arrow.
"""
