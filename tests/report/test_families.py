"""Several metrics and arms in one call, one report and one file."""

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

import tvmodel as tv
from tests.posing import simulated

MODEL = tv.Model(tv.nominal("a"))


@pytest.fixture(scope="module")
def data():
    frame = simulated(lambda f: 0, rows=3000, a=[1, 2, 3]).assign(arm=[*"ABC"] * 1000)
    gain = (frame["arm"] == "B") * (frame["a"] == 1)
    frame = frame.assign(z=frame["y"].to_numpy()[::-1] + gain)
    return tv.experiments(frame, outcomes=["y", "z"], arm="arm", control="A")


def test_a_family_shares_its_level_and_adjusts_its_p_values(data):
    fits = MODEL.fit_all(data, familywise=True)
    alone = [MODEL.fit(own, level=0.05 / 4) for own in data]
    assert list(map(str, fits)) == list(map(str, alone))
    assert [bool(fit.effects) for fit in fits] == [False, False, True, False]
    plain = [fit.average.p_value for fit in fits]
    assert fits.p_values == pytest.approx(multipletests(plain, method="holm")[1])
    assert MODEL.fit_all(data).p_values == plain


def test_a_family_makes_one_page_one_table_and_one_file(data, tmp_path):
    fits = MODEL.fit_all(data, segments={"first": {"a": 1}})
    fits.save(tmp_path / "fits.json")
    loaded = tv.load(tmp_path / "fits.json")
    assert (str(loaded), loaded[2].segments) == (str(fits), fits[2].segments)
    fits.to_html(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text("utf-8").count("<h1>") == 5
    table = fits.to_frame("segments")
    assert np.all(table[~table["own"]].groupby("analysis")["rows"].sum() == 2000)
