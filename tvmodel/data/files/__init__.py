"""Read CSV, TSV, Parquet and xlsx files as typed, lazy DuckDB relations."""

from tvmodel.data.files.reader import File, read

__all__ = ["File", "read"]
