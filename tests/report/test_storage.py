import datetime as dt
import decimal
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from benchmarks import uneven
from tests.posing import ab, simulated, wheres

SAVED = Path(__file__).parent / "saved"


def round_trip(result, folder):
    result.save(folder / "result.json")
    json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)
    return tv.load(folder / "result.json")


@pytest.mark.parametrize(
    "levels",
    [
        [1, 2, 3],
        ["1", "NA", "日本"],
        [0.5, np.inf, 2.0],
        [True, False, False],
        [None, "x", "y"],
        [(1, "a"), (2, "b"), (3, "c")],
        [dt.date(2024, 1, day) for day in (1, 2, 3)],
        [dt.time(hour) for hour in (1, 2, 3)],
        list(pd.date_range("2024-03-30", periods=3, tz="Europe/Paris")),
        list(pd.period_range("2024-01", periods=3, freq="M")),
        list(pd.to_timedelta([1, 2, 3], "h")),
        list(pd.interval_range(0, 3)),
        [decimal.Decimal(text) for text in ("1.10", "2", "3")],
    ],
    ids=lambda levels: type(levels[0]).__name__,
)
def test_level_types_predictions_and_text_survive(levels, tmp_path):
    frame = simulated(lambda f: 3.0 * (f["a"] == 0), rows=300, a=range(3))
    frame["a"] = [levels[code] for code in frame["a"]]
    fit = tv.Model(tv.nominal("a")).fit(ab(frame), level=1e-4)
    loaded = round_trip(fit, tmp_path)
    assert wheres(loaded) == [{"a": (levels[0],)}]
    assert type(loaded.effects[0].where["a"][0]) is type(levels[0])
    assert (str(loaded), loaded.effects, loaded.average) == (str(fit), fit.effects, fit.average)
    assert loaded.predict(frame).tolist() == fit.predict(frame).tolist()


def test_bins_survive_and_a_loaded_fit_can_be_refitted(tmp_path):
    frame = simulated(lambda f: 1.0 * (f["a"] >= 75), a=range(100))
    loaded = round_trip(
        tv.Model(tv.ordinal("a", bins=[-np.inf, 25, 75, np.inf])).fit(ab(frame), level=1e-4),
        tmp_path,
    )
    assert loaded.predict({"a": [74.9, 75]}) - loaded.baseline == pytest.approx(
        [0, loaded.effects[0].estimate]
    )
    assert loaded.refit(ab(frame)).effects[0].estimate == pytest.approx(loaded.effects[0].estimate)


def test_a_diagnosis_survives(tmp_path):
    found = uneven.example3(0)
    loaded = round_trip(found, tmp_path)
    assert (str(loaded), loaded.causes, loaded.unexplained) == (
        str(found),
        found.causes,
        found.unexplained,
    )
    assert (str(loaded.rate), loaded.mix.path) == (str(found.rate), found.mix.path)


@pytest.mark.parametrize("name", ["fit", "diagnosis"])
def test_version_1_files_open_whole(name, tmp_path):
    """These files are never regenerated: every later release must read them."""
    saved = json.loads((SAVED / f"{name}-v1.json").read_text())
    loaded = tv.load(SAVED / f"{name}-v1.json")
    loaded.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert all(
        again[key] == saved[key] for key in saved.keys() - {"version", "written_by", "checksum"}
    )
    if name == "fit":
        assert (loaded.segments, loaded.checks, loaded.heterogeneity) == ([], [], None)
        assert "too narrow" in str(loaded)
        assert "check" not in str(loaded) + loaded._repr_html_()
        first = saved["effects"][0]
        expected = [saved["baseline"], saved["baseline"] + first["estimate"]]
        assert loaded.predict(
            {"plan": ["pro", "free"], "age": 20, "day": pd.Timestamp("2024-01-01")}
        ) == pytest.approx(expected)
    else:
        assert dict(loaded.causes[0].where) == {"os": ("Android",)}


def test_a_version_2_file_opens_whole(tmp_path):
    loaded = tv.load(SAVED / "fits-v2.json")
    loaded.save(tmp_path / "again.json")
    saved, again = (
        json.loads(p.read_text()) for p in (SAVED / "fits-v2.json", tmp_path / "again.json")
    )
    assert again["fits"] == saved["fits"]
    assert sum(segment.rows for segment in loaded[0].segments) == 3000


def opened_whole(name, folder):
    """A saved result and its record, all of which must be there when it is saved again."""
    loaded = tv.load(path := SAVED / name)
    loaded.save(folder / "again.json")
    saved, again = (json.loads(own.read_text()) for own in (path, folder / "again.json"))
    kept = saved.keys() - {"version", "written_by", "checksum"}
    assert {key: again[key] for key in kept} == {key: saved[key] for key in kept}
    return loaded, saved


def test_a_version_3_fit_opens_whole(tmp_path):
    loaded, saved = opened_whole("fit-v3.json", tmp_path)
    assert {"headline", "better", "stakes", "correlation", "trend", "cost"} <= saved.keys()
    assert loaded.lift.estimate == saved["headline"]["lift"]["estimate"]
    assert any(effect.alternatives for effect in loaded.effects)
    assert "fades over day" in str(loaded)


def test_a_version_3_diagnosis_opens_whole(tmp_path):
    loaded, saved = opened_whole("diagnosis-v3.json", tmp_path)
    assert saved["rate"]["method"] == "subset scan"
    assert loaded.causes[0].step == loaded.events[0].step == ("carts", "orders")


def test_a_policy_survives(tmp_path):
    frame = simulated(lambda f: 2.0 * (f["a"] == 0) - 1, a=range(3)).assign(
        user=np.arange(8000) % 400
    )
    data = ab(frame.assign(y=frame["y"] + 9), effect="relative", unit="user", better="lower")
    fit = tv.Model(tv.nominal("a")).fit(data)
    loaded = round_trip(fit, tmp_path)
    assert (loaded.policy(2).gain, loaded.lift, str(loaded)) == (
        fit.policy(2).gain,
        fit.lift,
        str(fit),
    )


def test_a_version_2_diagnosis_opens_whole(tmp_path):
    loaded, _ = opened_whole("diagnosis-v2.json", tmp_path)
    assert (loaded.moved_at, loaded.causes[0].label) == (pd.Timestamp("2024-03-21"), "a = a0")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text.replace('"version": ', '"version": 9'), "format version 9.*upgrade"),
        (lambda text: text[:500], "is damaged"),
        (lambda text: text.replace('"baseline": 0', '"baseline": 1'), "checksum does not match"),
        (lambda text: text.replace('"effects"', '"effect"'), "it lacks 'effects'"),
        (lambda text: text.replace('"effects": [', '"effects": [3, '), "wrong form"),
        (lambda text: "[1]", "not a result that tvmodel saved"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(example_fit, tmp_path, damage, message):
    example_fit.save(path := tmp_path / "fit.json")
    path.write_text(damage(path.read_text()))
    with pytest.raises(tv.TVModelError, match=message):
        tv.load(path)


def test_a_failed_save_leaves_the_earlier_file(example_fit, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit.json").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(tv.TVModelError, match="No space left"):
        example_fit.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_an_unseen_level_is_in_no_effect_and_warns(example_fit):
    with pytest.warns(tv.TVModelWarning, match=r"x2 has unseen levels in 1 row \(9\)"):
        assert example_fit.predict({"x1": [1], "x2": [9], "x3": [1]}) == [example_fit.baseline]
