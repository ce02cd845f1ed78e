"""What a file's text means once its columns have roles."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import tvmodel as tv
from tvmodel.cli import main

FIT = ["--outcome", "y", "--arm", "arm", "--control", "A", "--covariates", "os"]
ROLES = {"outcome": "y", "arm": "arm", "control": "A"}


def trial(levels=("Android", "iOS", "Web")):
    """The treatment works at the second level only."""
    arm, level = np.tile(["A", "B"], 150), np.tile(levels, 100)
    y = np.random.default_rng(0).normal(0, 1, 300) + 5 * (arm == "B") * (level == levels[1])
    return pd.DataFrame({"arm": arm, "os": level, "y": y.round(2)})


@pytest.fixture
def fit(tmp_path):
    def fit(frame, *flags):
        frame.to_csv(path := tmp_path / "data.csv", index=False)
        assert main(["fit", str(path), *FIT, *flags, "--json", str(tmp_path / "fit.json")]) == 0
        return tv.load(tmp_path / "fit.json")

    return fit


@pytest.mark.parametrize(
    "levels", [("4.1", "4.10", "4.2"), ("10", "None", "20"), ("5%", "7%", "9%")]
)
def test_a_covariate_keeps_its_levels_as_written(fit, levels):
    [effect] = fit(trial(levels), "--nominal", "os").effects
    assert effect.where == {"os": (levels[1],)}


def test_an_outcome_is_a_number_however_it_is_spelt(fit):
    frame = trial().assign(y=np.tile(["4.1", "4.10", "4.1", "5.10"], 75))
    assert fit(frame).average.estimate == pytest.approx(0.5)


@pytest.mark.parametrize(("twin", "said"), [("ios", "only by case"), ("iOS ", "read as one")])
def test_levels_that_differ_by_case_or_padding_get_a_note(fit, twin, said):
    assert any(said in note for note in fit(trial(("Web", "iOS", twin))).notes)


@pytest.mark.parametrize("name", ["B", "y", "os", "iOS"])
def test_control_characters_do_not_reach_the_terminal(tmp_path, capsys, name):
    red = {name: f"\x1b[31m\x9b{name}\a"}
    trial().replace(red).rename(columns=red).to_csv(path := tmp_path / "data.csv", index=False)
    assert main(["fit", str(path), *(red.get(flag, flag) for flag in FIT)]) == 0
    assert main(["fit", str(path), *FIT, "--treatment", "C"]) != 0
    assert not set("\x1b\x9b\a") & set("".join(capsys.readouterr()))


def test_flags_match_what_the_file_shows(fit):
    frame = trial().assign(arm=np.tile([0.0, 1.0], 150)).rename(columns={"os": "Device\ntype"})
    frame["os"] = "any"
    [effect] = fit(frame, "--control", "0.0", "--covariates", "Device\ntype").effects
    assert effect.where == {"Device\ntype": ("iOS",)}


def test_a_wide_table_is_told_how_to_reshape_and_a_path_is_not_reworded(tmp_path, capsys):
    (path := tmp_path / "x" / "arm=A").parent.mkdir()
    path.write_text("A,B\n1,2\n")
    assert main(["fit", str(path), *FIT]) != 0
    assert "melt" in capsys.readouterr().err
    assert main(["fit", f"{path}B", *FIT]) != 0
    assert "arm=AB" in capsys.readouterr().err


def test_nan_in_an_arrow_backed_column_is_missing():
    frame, model = trial(), tv.Model(tv.nominal("os"))
    frame.loc[::7, "y"] = np.nan
    arrow = frame.assign(y=pd.arrays.ArrowExtensionArray(pa.array(frame.y.to_numpy())))
    found, expected = (model.fit(tv.experiment(own, **ROLES)) for own in (arrow, frame.dropna()))
    assert found.average.estimate == pytest.approx(expected.average.estimate)


def test_times_with_mixed_offsets_are_levels_that_can_be_saved(tmp_path):
    frame = trial(("2024-03-30 09:00+01:00", "2024-04-01 09:00+02:00", "2024-04-02 09:00+02:00"))
    frame["os"] = frame.os.map(pd.Timestamp)
    tv.Model(tv.nominal("os")).fit(tv.experiment(frame, **ROLES)).save(tmp_path / "fit.json")
    [effect] = tv.load(tmp_path / "fit.json").effects
    assert effect.where == {"os": (pd.Timestamp("2024-04-01 07:00", tz="UTC"),)}


def test_row_numbers_are_no_covariate_of_a_diagnosis(tmp_path):
    keys = {"week": [1, 2], "os": ["Android", "iOS", "Web"], "country": ["DE", "FR", "UK", "US"]}
    frame = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    hit = (frame.week == 2) & (frame.os == "iOS")
    frame["orders"] = np.random.default_rng(0).poisson(np.where(hit, 450, 900))
    frame.to_csv(path := tmp_path / "data.csv")
    found = tv.diagnose(path, numerator="orders", period="week", before=1, after=2)
    assert [cause.label for cause in found.causes] == ["os = iOS"]
