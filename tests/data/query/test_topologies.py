import numpy as np
import pandas as pd
import pytest

import tvmodel as tv


@pytest.mark.parametrize(
    ("name", "values", "topology", "bins"),
    [
        ("browser", ["Edge", "Safari", "Firefox"], "nominal", None),
        ("size", ["low", "middle", "high"], "nominal", None),
        ("size", pd.Categorical(list("SML"), list("SML"), ordered=True), "ordinal", None),
        ("when", ["Mon", "Wed", "Sun"], "cyclic", None),
        ("when", ["January", "March", "July"], "cyclic", None),
        ("signup_hour", range(24), "cyclic", None),
        ("dayOfWeek", range(1, 8), "cyclic", None),
        ("tenure_month", range(20), "ordinal", None),
        ("flag", [0, 1, 1], "nominal", None),
        ("band", ["18-24", "25-34", "65+"], "ordinal", None),
        ("store_id", range(9), "nominal", None),
        ("area", ["01234", "02139", "10001"], "nominal", None),
        ("income", np.linspace(0, 1, 200), "ordinal", 10),
        ("day", pd.date_range("2024-01-01", periods=28), "ordinal", None),
        ("day", pd.date_range("2024-01-01", periods=365), "ordinal", 10),
    ],
)
def test_a_topology_is_guessed_from_type_values_and_name(name, values, topology, bins):
    (covariate,) = tv.infer(pd.DataFrame({name: values}), [name]).covariates
    assert (covariate.topology, covariate.bins) == (topology, bins)


def test_guesses_are_noted():
    frame = pd.DataFrame({"a": list("xyz"), "b": [1, 2, 3], "y": [1, 2, 4]})
    problem = tv.Model(tv.infer(frame, ["a", "b"]) ** 2).compile(tv.observations(frame, value="y"))
    assert problem.notes == ("Guessed topologies. Nominal: a; ordinal: b.",)
