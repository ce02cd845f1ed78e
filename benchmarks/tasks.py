"""The pieces of `benchmarks.jobs`. Each prints its seconds as JSON.

python -m benchmarks.tasks FUNCTION [ARGUMENT ...]
"""

from __future__ import annotations

import json
import math
import sys
from functools import partial
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

import tvmodel as tv
from benchmarks import instances
from benchmarks.timing import median_seconds

_SHAPES = {
    "medium": instances.MEDIUM,
    "large": instances.LARGE,
    "wide": instances.WIDE,
    "many": instances.MANY,
}
_CHUNK = 1_000_000
_timed = partial(median_seconds, runs=3)


def _fit(terms: tv.Terms, source: Any) -> tv.Fit:
    return tv.Model(terms).fit(tv.experiment(source, outcome="y", arm="arm", control=0))


def fit_frame(name: str) -> dict[str, float]:
    """A whole fit, and pandas's group-by of the same rows."""
    terms, frame = instances.experiment_rows(*_SHAPES[name])
    keys = [column for column in frame if column != "y"]
    return {
        "fit": _timed(lambda: _fit(terms, frame)),
        "group_by": _timed(lambda: frame.groupby(keys)["y"].agg(["count", "mean", "var"])),
    }


def write_rows(path: str, rows: str, name: str) -> dict[str, float]:
    """A Parquet file of an instance's rows."""
    kinds, sizes, _ = _SHAPES[name]

    def chunk(start: int) -> pa.Table:
        frame = instances.experiment_rows(kinds, sizes, min(_CHUNK, int(rows) - start), start)[1]
        return pa.Table.from_pandas(frame)

    with pq.ParquetWriter(path, chunk(0).schema) as writer:
        for start in range(0, int(rows), _CHUNK):
            writer.write_table(chunk(start))
    return {}


def fit_file(path: str, name: str) -> dict[str, float]:
    """A whole fit of a file."""
    terms = instances.experiment_terms(_SHAPES[name][0])
    return {"fit": _timed(lambda: _fit(terms, path))}


def bare(path: str) -> dict[str, float]:
    """DuckDB's own counts, means and variances for `medium`, and a fit of them."""
    rows, keys = duckdb.read_parquet(path), "x0, x1, x2, x3, x4, arm"
    query = f"{keys}, count(y) AS n, avg(y) AS mean, var_samp(y) AS var"
    cells, model = rows.aggregate(query).df(), tv.Model(instances.experiment_terms("nnocn"))
    roles = {"arm": "arm", "control": 0, "n": "n", "mean": "mean", "var": "var"}
    return {
        "group_by": _timed(lambda: rows.aggregate(query).df()),
        "solve": _timed(lambda: model.fit(tv.aggregates(cells, **roles))),
    }


def read_text(path: str, kind: str) -> dict[str, float]:
    """Sum up a CSV file of events, which have an identifier, or of totals by three labels."""
    labels = ("'A' || (range % 2)", "'B' || (range // 2 % 1000)", "'C' || (range // 2000)")
    if kind == "events":
        labels = ("'u' || range", "'B' || (hash(range) % 2)", "'C' || (hash(-range) % 20)")
    cells = ", ".join(f"{label} AS {name}" for label, name in zip(labels, "abc", strict=True))
    rows = f"SELECT {cells}, hash(range) % 9999 / 100 AS y FROM range(2000000)"
    duckdb.execute(f"COPY ({rows}) TO '{path}'")

    def read() -> None:
        file = tv.read(path)
        file.scan(["b", "c", "y"])[0].aggregate("c0, c1, sum(c2) AS y").sum("y").fetchall()

    query = f"SELECT sum(y) FROM (SELECT b, c, sum(y) AS y FROM read_csv('{path}') GROUP BY ALL)"
    return {
        "read": median_seconds(read),
        "group_by": median_seconds(lambda: duckdb.execute(query).fetchall()),
    }


def graph(name: str, nodes: str) -> dict[str, float]:
    """From a model and its data to a solution that `certify` has passed."""
    size = math.isqrt(int(nodes)) if name == "grid" else int(nodes)
    (model, data), lam = getattr(instances, name)(size), instances.INSTANCES[name].lam

    def job() -> None:
        problem = model.compile(data)
        if not problem.certify(problem.solve(lam).coef, lam, tolerance=1e-7).optimal:
            raise SystemExit("The solution was not certified.")

    return {"all": _timed(job)}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
