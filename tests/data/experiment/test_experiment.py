import numpy as np
import pytest

import tvmodel as tv
from tests.posing import ab, simulated

FRAME = simulated(lambda f: 1, rows=60, a=[1, 2])
MODEL = tv.Model(tv.nominal("a"), weights="equal")
THIRD = np.arange(60) % 3


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME, {"outcome": "yy"}, "outcome='yy' is not a column.*Did you mean 'y'"),
        (
            FRAME,
            {"control": "A"},
            "control='A' is not in column 'arm'; it holds 'control' and 'treatment'",
        ),
        (FRAME, {"treatment": "control"}, "both 'control'"),
        (FRAME.assign(arm=np.array(["control", "B", "C"])[THIRD]), {}, "3 arms.*treatment='B'"),
        (FRAME.assign(arm="control"), {}, "treatment arm is empty"),
        (
            FRAME.assign(y=FRAME["y"].where(FRAME["arm"] == "control")),
            {},
            "Arm 'treatment' is empty",
        ),
        (FRAME.iloc[:0], {}, "it holds nothing"),
        (
            FRAME.assign(y=np.array(["1.5", "2", "lots"])[THIRD]),
            {},
            "outcome='y' must hold numbers.*'lots'",
        ),
        (FRAME.assign(y=np.array([1, 2, -np.inf])[THIRD]), {}, "outcome='y' holds -inf.*remove"),
        (FRAME.assign(y=3), {}, "y is 3 throughout"),
        (FRAME.assign(y=FRAME["y"] - 9), {"effect": "relative"}, "needs positive means"),
        (FRAME, {"effect": "percent"}, "'absolute' and 'relative'"),
        (FRAME, {"variance": "robust"}, "variance='robust' is not known"),
        (FRAME, {"variance": -1}, "variance=-1"),
        (FRAME.assign(d=THIRD - 1), {"denominator": "d"}, "denominator='d' holds -1"),
        (FRAME.assign(u=THIRD), {"unit": "u"}, "3 values in both arms"),
        (FRAME.assign(u=FRAME["arm"]), {"unit": "u"}, "only one u"),
        (FRAME, {"adjust": "y"}, "adjust='y' is the outcome"),
        (FRAME.assign(a=FRAME["arm"]), {}, "No cell has usable rows from both arms"),
        ([1, 2], {}, "A list is not a table"),
    ],
)
def test_bad_input_names_the_value_and_the_remedy(frame, options, message):
    with pytest.raises(tv.TVModelError, match=message):
        MODEL.compile(ab(frame, **options))


def test_a_bare_frame_is_not_data():
    with pytest.raises(tv.TVModelError, match=r"wrap it in tv\.experiment"):
        MODEL.fit(FRAME)


def test_case_and_spaces_in_headers_and_arm_labels_are_forgiven():
    messy = FRAME.assign(arm=FRAME["arm"].where(THIRD > 0, FRAME["arm"].str.upper() + " "))
    problem = MODEL.compile(ab(messy.rename(columns={"y": " Y", "a": "A "})))
    assert problem.arrays.response == pytest.approx(MODEL.compile(ab(FRAME)).arrays.response)
    assert "Took 'control' and 'CONTROL ' in arm as one arm." in problem.notes


@pytest.mark.parametrize(
    ("labels", "control"),
    [([0, 1], "0"), ([0.0, 1.0], 0), ([False, True], "no"), (["a", "A"], "a")],
)
def test_an_arm_is_found_whatever_its_type(labels, control):
    frame = FRAME.assign(arm=np.array(labels)[np.arange(60) % 2])
    data = ab(frame, control=control, treatment=labels[1])
    assert MODEL.compile(data).arrays.response == pytest.approx(
        MODEL.compile(ab(FRAME)).arrays.response
    )


def split(share):
    frame = simulated(lambda f: 0, rows=20_000, a=[1, 2])
    return frame.assign(arm=np.where(np.arange(20_000) < share * 20_000, "treatment", "control"))


def test_a_sample_ratio_mismatch_warns_and_is_noted():
    with pytest.warns(tv.TVModelWarning, match="Sample-ratio mismatch: treatment has 52.00%"):
        assert "mismatch" in MODEL.compile(ab(split(0.52))).notes[0]
    with pytest.warns(tv.TVModelWarning, match="the planned 50.0%"):
        ab(split(0.1), allocation=0.5)


@pytest.mark.parametrize(
    ("share", "allocation"), [(0.505, None), (0.1, None), (2 / 3, None), (0.55, 0.55)]
)
def test_a_usual_or_planned_split_does_not(share, allocation):
    fit = tv.Model().fit(ab(split(share), allocation=allocation))
    assert fit.checks[0].passed
    guess = {0.1: "90/10", 2 / 3: "33/67"}.get(share)
    for report in (" ".join(str(fit).split("\n\n")[0].split()), fit._repr_html_().split("<ul>")[0]):
        assert f"guessed to be a {guess} split" in report if guess else "guessed" not in report


def test_an_even_split_that_lost_a_third_of_one_arm_is_a_mismatch():
    with pytest.warns(tv.TVModelWarning, match="40.00% of 20,000 rows.*from an even split"):
        assert not tv.Model().fit(ab(split(0.4))).checks[0].passed


def test_a_csv_path_gives_what_its_frame_gives(tmp_path):
    FRAME.to_csv(tmp_path / "rows.csv", index=False)
    assert MODEL.compile(ab(tmp_path / "rows.csv")).arrays.response == pytest.approx(
        MODEL.compile(ab(FRAME)).arrays.response
    )
