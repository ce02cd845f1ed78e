import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import tvmodel as tv

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def outside():
    """The folder of public data sets, which the project does not ship."""
    if "TVMODEL_DATA" not in os.environ:
        pytest.skip("TVMODEL_DATA does not name the folder of outside data")
    return Path(os.environ["TVMODEL_DATA"]).resolve()


@pytest.fixture(scope="session")
def example():
    return tv.datasets.example1()


@pytest.fixture(scope="session")
def example_model():
    return tv.Model(sum(tv.nominal(f"x{i}") for i in range(1, 5)) ** 2)


@pytest.fixture(scope="session")
def example_data(example):
    return tv.experiment(example, outcome="y", arm="arm", control="control")


@pytest.fixture(scope="session")
def example_problem(example_model, example_data):
    return example_model.compile(example_data)


@pytest.fixture(scope="session")
def example_fit(example_model, example_data):
    return example_model.fit(example_data)
