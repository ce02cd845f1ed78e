"""Every engine gives the fit that pandas gives."""

import functools
import pickle

import ibis
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tvmodel as tv
from benchmarks import causes, scenarios
from tests.posing import ab, simulated, wheres
from tvmodel.data.experiment import declare, quantiles, units
from tvmodel.data.query import bins
from tvmodel.data.query import table as tables
from tvmodel.summary.prepare import engine_screening

ODD = 'a "b"; DROP TABLE t --.`x` ^.*$'
MODEL = tv.Model((tv.nominal(ODD) + tv.ordinal("age", bins=4) + tv.ordinal("day", bins=2)) ** 2)


def rows():
    frame = simulated(lambda f: 1.0 * (f["a"] == "x"), rows=3000, a=["x", "y'z", None, "NA"])
    rng = np.random.default_rng(1)
    before, unit = rng.normal(size=3000), np.arange(3000) % 600
    frame = frame.assign(
        y=9 + frame["y"] + before, before=before, d=rng.integers(4, size=3000), unit=unit
    )
    frame = frame.assign(
        age=rng.uniform(18, 80, 3000), name=[f"u{i}" for i in unit], won=frame["y"] > 9
    )
    frame = frame.assign(
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(unit % 50, "D"), huge=frame["y"] + 1e9
    )
    frame.loc[::51, ["y", "age"]] = frame.loc[7::60, "before"] = np.nan
    return frame.rename(columns={"a": ODD})


ROWS = rows()
SPARK = pytest.param("spark", marks=pytest.mark.slow)


@pytest.fixture(
    params=["polars", "lazy polars", "pyarrow", "duckdb", "parquet glob", "csv", "ibis", SPARK]
)
def convert(request, tmp_path, connection):
    def arrow(frame):  # NaN stays NaN, and is not made a null
        return pa.table({k: pa.array(v, from_pandas=v.dtype.kind != "f") for k, v in frame.items()})

    def files(frame):
        for part in range(2):
            frame.iloc[part::2].to_parquet(
                tmp_path / f"part{part}.parquet", index=False, coerce_timestamps="us"
            )
        return str(tmp_path / "part*.parquet")

    def csv(frame):
        frame.to_csv(tmp_path / "rows.csv", index=False)
        return tmp_path / "rows.csv"

    return {
        "polars": lambda frame: pl.from_arrow(arrow(frame)),
        "lazy polars": lambda frame: pl.from_arrow(arrow(frame)).lazy(),
        "pyarrow": arrow,
        "duckdb": lambda frame: connection.from_arrow(arrow(frame)),
        "parquet glob": files,
        "csv": csv,
        "ibis": lambda frame: ibis.duckdb.connect().read_parquet(files(frame)),
        "spark": lambda frame: (
            request.getfixturevalue("spark").read.parquet(files(frame)).coalesce(1)
        ),
    }[request.param]


def numbers(fit):
    return [
        fit.baseline,
        fit.average.estimate,
        fit.average.se,
        *(v for e in fit.effects for v in (e.estimate, e.se)),
    ]


@functools.cache
def by_pandas(options, settings):
    return MODEL.fit(ab(ROWS, **dict(options)), **dict(settings))


def test_experiments(convert):
    table = convert(ROWS)
    for options, settings in [
        ({"outcome": "huge"}, {}),
        ({"outcome": "won", "effect": "relative"}, {}),
        ({"denominator": "d", "adjust": "before"}, {"level": 0.5}),
        ({"unit": "name", "adjust": "before"}, {"holdout": 0.5}),
    ]:
        own = MODEL.fit(ab(table, **options), **settings)
        expected = by_pandas(tuple(options.items()), tuple(settings.items()))
        assert wheres(own) == wheres(expected)
        assert numbers(own) == pytest.approx(numbers(expected), rel=1e-5)
    assert wheres(own) == [{ODD: ("x",)}]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"strata": "site", "propensity": "p", "weight": "w", "adjust": "before", "cap": 0.9},
        {"unit": ["site", "name"], "per": "unit", "cap": 0.95, "weight": "w"},
    ],
)
def test_designs(convert, options):
    rows = ROWS.assign(site=ROWS["unit"] // 200, w=1 + ROWS["unit"] % 7, p=0.5)
    model = tv.Model(tv.nominal(ODD))
    own, expected = (model.fit(ab(table, **options)) for table in (convert(rows), rows))
    assert numbers(own) == pytest.approx(numbers(expected), rel=1e-6)
    assert [check.message for check in own.checks] == [c.message for c in expected.checks]


@pytest.mark.slow
def test_adjustment_quantiles_and_both_caps(convert, monkeypatch):
    table, model = convert(ROWS), tv.Model(tv.nominal(ODD) + tv.ordinal("age", bins=6))
    for options, adjust, exact_rows in [
        ({"denominator": "d", "outcome": "before", "cap": (0.02, 0.98)}, False, 0),
        ({"unit": "name"}, True, 0),
        ({"quantile": 0.9}, False, 10_000),
        ({"quantile": 0.9, "unit": "unit"}, False, 100),
    ]:
        monkeypatch.setattr(quantiles, "EXACT_ROWS", exact_rows)
        used = tv.Model(tv.nominal(ODD)) if "cap" in options else model
        own, expected = (used.fit(ab(rows, **options), adjust=adjust) for rows in (table, ROWS))
        assert numbers(own) == pytest.approx(numbers(expected), rel=1e-6)


def test_a_diagnosis_with_no_model_finds_its_covariates_and_periods(convert):
    frame, day = causes.series(np.random.default_rng(0), errors=8)
    table = convert(frame.assign(plan=1000.5, label=frame["t"].dt.strftime("day %j")))
    found = tv.diagnose(table, numerator="y", period="t")
    assert (pd.Timestamp(found.moved_at).date(), found.causes[0].label) == (day.date(), "a = a0")
    planned = tv.diagnose(table, tv.Model(tv.nominal("a")), numerator="y", expected="plan")
    assert planned.change == pytest.approx((frame["y"] - 1000.5).sum())


@pytest.mark.slow
def test_the_routes_for_very_large_data(convert, monkeypatch):
    model, table = tv.Model(tv.ordinal("age", bins=4)), convert(ROWS)
    exact = model.fit(ab(ROWS, unit="unit"))
    monkeypatch.setattr(bins, "_EXACT_ROWS", 10)
    monkeypatch.setattr(declare, "MOST_UNITS", 10)
    for unit in ("unit", "name"):
        own, expected = (model.fit(ab(source, unit=unit)) for source in (table, ROWS))
        assert numbers(own) == pytest.approx(numbers(expected))
        assert own.average.se == pytest.approx(exact.average.se, rel=0.1)
        assert any("into buckets" in note for note in own.notes)


def collected(monkeypatch):
    """A list to which the size of each result that is collected will be added."""
    sizes, collect = [], tables.collect

    def counting(frame):
        sizes.append(len(found := collect(frame)))
        return found

    monkeypatch.setattr(tables, "collect", counting)
    monkeypatch.setattr(units, "collect", counting)
    return sizes


def test_only_aggregates_are_collected(convert, monkeypatch):
    sizes = collected(monkeypatch)
    monkeypatch.setattr(bins, "_EXACT_ROWS", 10)
    monkeypatch.setattr(bins, "_FINENESS", 20)
    table = convert(ROWS.assign(read=np.arange(3000) // 2))  # a stream has `read` too
    model = tv.Model(tv.ordinal("age", bins=2) + tv.ordinal("day", bins=2), weights="equal")
    own = model.compile(ab(table)).arrays
    with pytest.raises(tv.TVModelError, match="1,500 values in both arms, such as '0'"):
        ab(table, unit="read")
    assert max(sizes) < 400
    assert own.precision == pytest.approx(model.compile(ab(ROWS)).arrays.precision)


@pytest.mark.slow
def test_data_on_a_live_connection_say_why_they_cannot_be_pickled(spark, connection):
    frames = {
        "DuckDB relation": connection.sql("SELECT 1.0 AS y"),
        "Spark frame": spark.sql("SELECT 1.0 AS y"),
    }
    for name, frame in frames.items():
        data = tv.observations(frame, value="y")
        with pytest.raises(tv.TVModelError, match=f"{name} cannot be pickled.*Parquet"):
            pickle.dumps(data)


def test_the_engines_thread_count_does_not_change_the_fit(tmp_path, connection):
    ROWS.to_parquet(tmp_path / "rows.parquet", row_group_size=200)
    model, fits = tv.Model(tv.nominal(ODD) + tv.ordinal("age", bins=4)), []
    for threads in (1, 4):
        connection.execute(f"SET threads = {threads}")
        table = connection.read_parquet(str(tmp_path / "rows.parquet"))
        fits.append(model.fit(ab(table, unit="name"), holdout=0.5))
    assert wheres(fits[0]) == wheres(fits[1])
    assert numbers(fits[0]) == pytest.approx(numbers(fits[1]), rel=1e-10)


def test_screening_and_inference(convert):
    trial = scenarios.wide(0, rows=8000, covariates=8, strength=1)
    table = convert(trial.frame)
    model = tv.Model(tv.infer(table, [f"x{i}" for i in range(1, 9)]))
    own, expected = (model.fit(ab(source)) for source in (table, trial.frame))
    assert own.notes == expected.notes
    assert any("screened" in note for note in own.notes)
    assert numbers(own) == pytest.approx(numbers(expected))


@pytest.mark.slow
def test_screening_of_very_many_rows_collects_only_small_tables(convert, monkeypatch):
    trial = scenarios.wide(0, rows=8000, covariates=7, strength=1)
    table, model, sizes = convert(trial.frame), tv.Model(trial.terms), collected(monkeypatch)
    monkeypatch.setattr(engine_screening, "MOST_CELLS", 256)
    monkeypatch.setattr(engine_screening, "_CELLS_AT_A_TIME", 1_024)
    own = model.fit(ab(table))
    assert max(sizes) <= 2 * 1_024
    assert trial.is_exact(own)
    assert numbers(own) == pytest.approx(numbers(model.fit(ab(trial.frame))))


@pytest.mark.parametrize("engine", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("value", [[1, 2], {"k": 1}])
def test_a_column_of_lists_or_records_is_refused_by_name(engine, value):
    frame = engine({"tags": [value] * 4, "y": [1, 2, 3, 5], "arm": ["control", "t"] * 2})
    with pytest.raises(tv.TVModelError, match="'tags' holds lists or records"):
        tv.Model(tv.nominal("tags")).fit(ab(frame))


def test_evenly_spaced_unit_numbers_do_not_share_a_bucket(monkeypatch):
    model, spaced = tv.Model(tv.nominal(ODD)), ROWS.assign(unit=1_009 * ROWS["unit"])
    exact = model.fit(ab(ROWS, unit="unit"))
    monkeypatch.setattr(declare, "MOST_UNITS", 10)
    for kind in ("int32", "int64", "uint64"):
        own = model.fit(ab(spaced.astype({"unit": kind}), unit="unit"))
        assert own.average.se == pytest.approx(exact.average.se, rel=0.1)


def test_a_likelihood_is_summed_in_the_engine_and_numeric_terms_are_read(convert):
    found = []
    for source in (convert(ROWS[[ODD, "d", "before", "age"]]), ROWS):
        data = tv.observations(source, value="d", offset="before")
        for terms in (tv.nominal(ODD), tv.nominal(ODD) @ tv.numeric("age")):
            problem = tv.Model(terms, loss=tv.Poisson(), weights="equal").compile(data)
            found += [problem.solve(1).objective, problem.program.design.shape[0]]
    assert found[:4] == pytest.approx(found[4:])
    assert found[1] == 4


def test_diagnosis_aggregates_and_observations(convert):
    frame = tv.datasets.example3().assign(n=lambda f: f["volume"] + 2)
    model, found = tv.Model(tv.nominal("os") + tv.nominal("product") + tv.cyclic("weekday")), []
    for source in (convert(frame), frame):
        diagnosis = tv.diagnose(
            source,
            model,
            numerator="revenue",
            denominator="volume",
            period="week",
            before=1,
            after=2,
        )
        with pytest.warns(tv.TVModelWarning, match="mismatch"):
            summed = tv.aggregates(
                source, arm="week", control=1, n="n", mean="revenue", var="volume"
            )
        datas = summed, tv.observations(source, value="revenue", weight="volume")
        found.append(
            [
                diagnosis.causes[0].contribution,
                *(model.compile(d).solve(1).objective for d in datas),
            ]
        )
    assert found[0] == pytest.approx(found[1])
