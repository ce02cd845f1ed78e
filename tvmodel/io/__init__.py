"""Read CSV, TSV, Parquet and xlsx files as typed, lazy DuckDB relations."""

from tvmodel.io.reader import File, read

__all__ = ["File", "read"]
