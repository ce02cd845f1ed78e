"""All that talks to an engine: pandas, Polars, Arrow, DuckDB, Ibis or Spark, through narwhals."""
