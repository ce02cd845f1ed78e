"""Read tables from files as typed, lazy DuckDB relations.

`read` (in `reader`) opens a file, and `File.scan` then builds a query for some of its columns.
A row is dropped, a blank filled or a number reinterpreted only when the file proves it.

1. Open. `sources` turns a path, a folder, a glob or a stream into local files, and `archives`
   unpacks them. `formats` matches their first bytes against the table `FORMATS`, and calls that
   format's opener. Parquet (`parquet`) stores its types, so its table is ready. Other formats are
   copied to Parquet or CSV (`converted`, `workbook`), and text goes on in `delimited`.
2. Decode. `text` detects the encoding, with `code_pages`, and the delimiter.
3. Find the table. `layout` finds the header. If DuckDB cannot read the file as it is, `rewrite`
   makes a clean temporary copy, with labels filled down (`outline`), and without titles, comments
   or the rows that sum up others (`subtotals`, by the labels in `totals`).
4. Type the columns, at their first scan. `fast_path` tests a guess from the first rows; if that
   fails, `classify` classifies every cell. From the resulting profile (`profiles`), `columns`
   chooses the SQL that parses the column, using `numbers` and `dates`.

Queries and temporary files belong to the file's `workspace`. `blame` adds the reader's notes to
an error that may follow from them.
"""

from tvmodel.io.reader import File, read

__all__ = ["File", "read"]
