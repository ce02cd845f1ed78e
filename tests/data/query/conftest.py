import importlib.util
import os
import shutil
import sys

import duckdb
import pytest


@pytest.fixture
def connection():
    """Kept for the whole test: in DuckDB 1.3 a relation does not keep its connection open."""
    with duckdb.connect() as connection:
        yield connection


@pytest.fixture(scope="session")
def spark():
    if not importlib.util.find_spec("pyspark") or not (
        shutil.which("java") or "JAVA_HOME" in os.environ
    ):
        assert "TVMODEL_REQUIRE_SPARK" not in os.environ
        pytest.skip("Spark needs the `spark` extra and Java 17")
    from pyspark.sql import SparkSession

    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    settings = {
        "spark.sql.shuffle.partitions": 2,
        "spark.ui.enabled": False,
        "spark.sql.adaptive.enabled": False,
        "spark.sql.codegen.wholeStage": False,
        "spark.sql.constraintPropagation.enabled": False,
        "spark.sql.ui.explainMode": "simple",
        "spark.sql.codegen.factoryMode": "NO_CODEGEN",
        "spark.python.sql.dataFrameDebugging.enabled": False,
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Xverify:none",
        "spark.sql.session.timeZone": "UTC",
    }
    session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    yield session
    session.stop()
