"""Read CSV, TSV, Parquet and xlsx files as typed, lazy DuckDB relations.

`read` (in `reader`) opens a file, and `File.scan` then builds a query for some of its columns:

1. `sources` turns a path, a glob or a stream into local files, and detects gzip.
2. `formats` matches each file's first bytes against the table `FORMATS`, and calls that format's
   opener. The result is a `FileTable`: the column names, and SQL that reads the rows.
3. Parquet (`parquet`) stores its types, so its table is ready. An xlsx sheet is exported to CSV
   (`workbook`) and goes on as text.
4. For text (`delimited`), `text` detects the encoding and the delimiter, and `layout` finds the
   header. If DuckDB cannot read the file as it is, `rewrite` makes a clean temporary copy, without
   titles, empty rows or a totals row (`totals`).
5. The first scan of a text column infers its type from all its cells. `fast_path` tests a guess
   from the first rows; if that fails, `classify` classifies every cell. From the resulting profile
   (`profiles`), `columns` chooses the SQL that parses the column, using `numbers` and `dates`.

Queries and temporary files belong to the file's `workspace`.

To add a format, write its opener in a new module and add a row to `formats.FORMATS`.
"""

from tvmodel.io.reader import File, read

__all__ = ["File", "read"]
