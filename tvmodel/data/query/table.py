"""A file or a frame of any engine, behind one interface. Only aggregates are ever collected."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel.data.levels.coding import number_rows
from tvmodel.data.query import spark
from tvmodel.data.query.views import without_views, without_views_in_pandas
from tvmodel.dsl.levels import plain
from tvmodel.errors import TVModelError, listing, suggestion
from tvmodel.io import File, read

Frame = Any  # a narwhals LazyFrame
Expr = Any  # a narwhals expression


class Table:
    """The user's data. Columns are selected as c0, c1, ..., so that any name is safe in a query."""

    def __init__(self, source: Any) -> None:
        source = source._source if isinstance(source, Table) else source
        if isinstance(source, str | os.PathLike) or callable(getattr(source, "read", None)):
            source = read(source)
        elif isinstance(source, Mapping):
            source = _from_columns(source)
        if isinstance(source, pd.DataFrame):
            source = source.copy(deep=False)
        elif not isinstance(source, File):
            try:
                source = nw.from_native(source).lazy()
            except TypeError:
                raise TVModelError(
                    f"A {type(source).__name__} is not a table; give a data frame or a file's path."
                ) from None
        self._source: Any = source
        names = source.collect_schema() if isinstance(source, nw.LazyFrame) else source.columns
        self.columns: tuple[Hashable, ...] = tuple(names)

    def __reduce__(self) -> tuple[type[Table], tuple[Any]]:
        source = self._source
        if isinstance(source, nw.LazyFrame):
            if source.implementation.is_duckdb() or source.implementation.is_spark_like():
                kind = "DuckDB relation" if source.implementation.is_duckdb() else "Spark frame"
                raise TVModelError(
                    f"Data on a {kind} cannot be pickled or copied, because they belong to a live "
                    "connection. Write them to Parquet and give that path, or build the data "
                    "inside each worker."
                )
            source = source.to_native()
        return Table, (source,)

    def has(self, name: Hashable) -> bool:
        """Whether `find` would find a column."""
        return _folded(name) in map(_folded, self.columns)

    def find(self, name: Hashable, role: str) -> Hashable:
        """The column of this name; letter case and outer spaces count only to break a tie."""
        found = [column for column in self.columns if column == name] or [
            column for column in self.columns if _folded(column) == _folded(name)
        ]
        if len(found) > 1:
            raise TVModelError(f"{role}={name!r} fits the columns {listing(found)}; rename one.")
        if not found:
            raise TVModelError(
                f"{role}={name!r} is not a column; the data have {listing(self.columns, 20)}."
                + (suggestion(name, self.columns) or _wide_hint(role, self.columns))
            )
        return found[0]

    def find_all(self, names: Sequence[Hashable], role: str) -> list[Hashable]:
        """`find` for each of very many names."""
        counts = Counter(self.columns)
        return [name if counts[name] == 1 else self.find(name, role) for name in names]

    def dates(self, column: Hashable) -> str | None:
        """Whether a file spells this column's dates "day first", "month first" or "zoned"."""
        return self._source._dates(str(column)) if isinstance(self._source, File) else None

    @property
    def in_pandas(self) -> pd.DataFrame | None:
        """The frame, if it is one of pandas's."""
        return self._source if isinstance(self._source, pd.DataFrame) else None

    def select(self, columns: Sequence[Hashable], measured: Sequence[Hashable] = ()) -> Selection:
        """Select these columns. In pandas, `measured` ones of objects become numbers or dates."""
        columns, source = list(dict.fromkeys(columns)), self._source
        aliases = {column: f"c{place}" for place, column in enumerate(columns)}
        if isinstance(source, File):
            relation, notes = source._scan(
                [str(column) for column in columns], [column not in measured for column in columns]
            )
            return Selection(nw.from_native(relation), aliases, notes, holds_nan=False)
        if isinstance(source, pd.DataFrame):
            series = {a: source[c].reset_index(drop=True) for c, a in aliases.items()}
            series = {
                alias: _ordinary(without_views_in_pandas(own)) for alias, own in series.items()
            }
            series |= {aliases[column]: _typed(series[aliases[column]]) for column in measured}
            mixed = [column for column in columns if _mixes_booleans(series[aliases[column]])]
            series |= {aliases[column]: _as_numbers(series[aliases[column]]) for column in mixed}
            notes = tuple(f"Took True as 1 and False as 0 in {c}, which mixes them." for c in mixed)
            frame: Frame = nw.from_native(pd.DataFrame(series, copy=False)).lazy()
            return Selection(frame, aliases, notes, holds_nan=False)
        frame = _by_position(source, {a: self.columns.index(c) for c, a in aliases.items()})
        return Selection(frame, aliases, (), holds_nan=True)


class Selection:
    """Some columns of a table, with the notes from reading them.

    `holds_nan` is true if the engine tells NaN from null, so that NaN has to be made null.
    """

    def __init__(
        self, frame: Frame, aliases: dict[Hashable, str], notes: tuple[str, ...], *, holds_nan: bool
    ) -> None:
        self.frame, self.aliases, self.notes = frame, aliases, notes
        self._schema, self._holds_nan = frame.collect_schema(), holds_nan

    def add(self, column: Hashable, expr: Expr) -> None:
        """Derive another column."""
        alias = self.aliases.setdefault(column, f"c{len(self.aliases)}")
        self.frame = self.frame.with_columns(**{alias: expr})
        self._schema = self.frame.collect_schema()

    def dtype(self, column: Hashable) -> Any:
        """The column's narwhals type."""
        return self._schema[self.aliases[column]]

    def column(self, column: Hashable) -> Expr:
        """The column, with NaN as a missing value on every engine."""
        expr = nw.col(self.aliases[column])
        if self._is_nested(column):
            raise TVModelError(
                f"Column {column!r} holds lists or records; give it a single value in each row."
            )
        return expr.fill_nan(None) if self._holds_nan and self.dtype(column).is_float() else expr

    def _is_nested(self, column: Hashable) -> bool:
        if self.dtype(column) != nw.Object or not self.frame.implementation.is_pandas():
            return bool(self.dtype(column).is_nested())
        kinds = set(map(type, self.frame.to_native()[self.aliases[column]]))
        return not all(issubclass(kind, Hashable) for kind in kinds)

    def order(self, column: Hashable) -> list[Hashable] | None:
        """The categories of an ordered categorical."""
        dtype = self.dtype(column)
        if isinstance(dtype, nw.Enum):
            return list(dtype.categories)
        if dtype == nw.Categorical and self.frame.implementation.is_pyarrow():
            stored = self.frame.to_native()[self.aliases[column]]  # narwhals drops Arrow's order
            if stored.type.ordered:
                return list(stored.combine_chunks().dictionary.to_pylist())
        return None

    def aggregate(
        self,
        keys: Mapping[str, Expr],
        values: Mapping[str, Expr],
        results: Mapping[str, Expr],
        most: int | None = None,
    ) -> pd.DataFrame:
        """Derive `keys` and `values` for each row, group by the keys, and collect `results`.

        `most` limits the number of groups collected, except in pandas, where all are in memory.
        """
        derived = self.frame.select(**keys, **values)
        if not keys:
            return collect(derived.select(**results))
        in_pandas = derived.implementation.is_pandas()
        if in_pandas and (len(keys) > 1 or derived.collect_schema()[min(keys)] == nw.Object):
            return _by_one_key(collect(derived), list(keys), results)
        groups = derived.group_by(*keys).agg(**results)
        return collect(groups if in_pandas or most is None else groups.head(most))

    def count_groups(self, keys: Mapping[str, Expr]) -> int:
        """How many combinations of the keys there are, without collecting any."""
        return int(collect(self.frame.select(**keys).unique().select(n=nw.len()))["n"].iloc[0])

    def distinct(self, column: Hashable, most: int) -> list[Hashable]:
        """The column's distinct values that are not missing, up to `most` of them."""
        values = self.frame.select(value=self.column(column)).drop_nulls().unique().head(most)
        return [plain(value) for value in collect(values)["value"].tolist()]


def collect(frame: Frame) -> pd.DataFrame:
    """Run a query. An integer column with missing values keeps its integers, as objects."""
    if frame.implementation.is_pandas():
        return pd.DataFrame(frame.collect().to_native(), copy=False)
    try:
        arrow = frame.collect(backend="pyarrow").to_native()
    except Exception as error:  # each engine has errors of its own, and reads only now
        raise TVModelError(f"The data could not be read: {str(error).strip()[:400]}") from error
    arrow = without_views(arrow)
    if frame.implementation.is_spark_like():
        arrow = spark.in_session_zone(arrow, frame.to_native())
    return pd.DataFrame(
        arrow.to_pandas(integer_object_nulls=True, date_as_object=False), copy=False
    )


def _by_position(source: Frame, positions: Mapping[str, int]) -> Frame:
    """Select columns by position, since Spark and DuckDB 1.x parse dots and quotes in names."""
    native = source.to_native()
    if source.implementation.is_duckdb():
        return nw.from_native(
            native.project(", ".join(f"#{at + 1} AS {alias}" for alias, at in positions.items()))
        )
    if source.implementation.is_spark_like():
        source = nw.from_native(native.toDF(*(f"n{at}" for at in range(len(native.columns)))))
    frame = source.select(*(nw.nth(at).alias(alias) for alias, at in positions.items()))
    if frame.implementation.is_pyarrow():
        return nw.from_native(without_views(frame.to_native())).lazy()
    return frame


def _by_one_key(rows: pd.DataFrame, keys: list[str], results: Mapping[str, Expr]) -> pd.DataFrame:
    """The same group-by on one numbered key, which keeps pandas from indexing by the keys.

    It would build a MultiIndex for each result, and round long integers that are beside a None.
    """
    factors = [pd.factorize(rows[key]) for key in keys]
    codes = np.array([own + 1 for own, _ in factors], dtype=np.int32).T
    group, places = number_rows(codes, [len(distinct) + 1 for _, distinct in factors])
    numbered = nw.from_native(rows.drop(columns=keys).assign(group=group)).lazy()
    found = collect(numbered.group_by("group").agg(**results))
    labels = rows[keys].iloc[places[found.pop("group")]].reset_index(drop=True)
    return pd.concat([labels, found.reset_index(drop=True)], axis=1)


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """A mapping of columns as a frame; one of single values is one row."""
    try:
        return pd.DataFrame(
            columns if any(map(pd.api.types.is_list_like, columns.values())) else [columns]
        )
    except ValueError as error:
        raise TVModelError(
            f"The columns {listing(columns)} do not make a table: {error}."
        ) from None


def _folded(name: Hashable) -> str:
    return " ".join(str(name).lstrip("#").split()).casefold()


def _wide_hint(role: str, columns: Sequence[Hashable]) -> str:
    """A sentence for a table that may have a column for each arm or period."""
    numbered = sum(any(map(str.isdigit, str(name))) for name in columns) > 1
    each = {"arm": "arm", "period": "period", "numerator": "period" * numbered}.get(role)
    return (
        f" If the table is wide, with a column for each {each}, reshape it to a row for each, with "
        "pandas's melt or a spreadsheet's unpivot."
    ) * bool(each and len(columns) > 1)


def _ordinary(series: pd.Series[Any]) -> pd.Series[Any]:
    """With NaN missing also where it is not null, and times with mixed offsets in UTC."""
    if pd.api.types.is_extension_array_dtype(series) and pd.api.types.is_float_dtype(series):
        return pd.Series(series.to_numpy(dtype=series.dtype.type, na_value=np.nan))
    has_times = series.dtype == object and pd.api.types.infer_dtype(series) == "datetime"
    if has_times and all(value.tzinfo is not None for value in series.dropna()):
        return pd.to_datetime(series, utc=True)
    return series


def _typed(series: pd.Series[Any]) -> pd.Series[Any]:
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    if series.dtype != object:
        return series
    kind = pd.api.types.infer_dtype(series.dropna())
    if kind in ("date", "datetime"):
        return pd.to_datetime(series)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return series.where(series.notna(), float("nan")).astype(float)
    return series.where(series.isna(), series.astype(str))


def _mixes_booleans(series: pd.Series[Any]) -> bool:
    """Whether a column has both True and 1, or False and 0, which pandas groups as one value."""
    if series.dtype != object or "mixed" not in pd.api.types.infer_dtype(series):
        return False
    boolean = series.map(pd.api.types.is_bool).to_numpy(dtype=bool)
    return bool(series[~boolean].isin(series[boolean].unique()).any())


def _as_numbers(series: pd.Series[Any]) -> pd.Series[Any]:
    """The same objects, with 1 and 0 for booleans, so that no level is named by the row order."""
    return pd.Series([int(v) if pd.api.types.is_bool(v) else v for v in series], dtype=object)
