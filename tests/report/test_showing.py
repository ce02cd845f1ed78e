import base64
import csv
import io
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import tvmodel as tv
from benchmarks import uneven
from tests.posing import TOPOLOGIES, ab, regression, simulated

matplotlib.use("Agg")

NAME, LEVEL = "=SUM(A1)", '<script>alert("x")</script> $\\frac$'


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def awkward():
    frame = simulated(
        lambda f: 2.0 * (f["a"] == LEVEL) * (f["b"] == 0),
        a=[LEVEL, "Ελλάδα", "x" * 300],
        b=range(3),
    )
    return tv.Model(tv.nominal(NAME) * tv.nominal("b")).fit(
        ab(frame.rename(columns={"a": NAME})), level=1e-4
    )


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_page_is_self_contained_and_labels_stay_text(awkward, tmp_path):
    awkward.to_html(tmp_path / "page.html")
    page = Page((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags + Page(awkward._repr_html_()).tags
    parts = ["On average", "Health checks", "Segments", "Details"]
    assert sorted(parts, key=page.text.index) == parts
    assert LEVEL in page.text
    for source in page.sources:
        picture = ElementTree.fromstring(
            base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"))
        )
        assert not picture.findall(".//{*}script")
        assert NAME in "".join(picture.itertext())


def test_a_csv_holds_no_formula(awkward, tmp_path):
    awkward.to_csv(tmp_path / "table.csv")
    rows = list(
        csv.DictReader(io.StringIO((tmp_path / "table.csv").read_text(encoding="utf-8-sig")))
    )
    assert [row["where"] for row in rows] == [
        f"'{NAME} = {LEVEL} and b = 0",
        "(baseline)",
        "(average)",
    ]
    assert float(rows[0]["estimate"]) == awkward.effects[0].estimate


@pytest.mark.parametrize("kind", ["effects", "segments", "matrix", "path"])
def test_awkward_labels_stay_inside_each_picture(awkward, kind):
    figure = awkward.plot(kind)
    figure.savefig(io.BytesIO())
    drawn, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) > -0.01


def test_own_effects_and_differences_are_drawn_on_separate_axes(example_fit):
    own, differences = (
        [tuple(line.get_xdata()) for line in axes.lines if line.get_linewidth() == 2]
        for axes in example_fit.plot().axes
    )
    assert own == [found.interval for found in [example_fit.average, *example_fit.segments]]
    assert differences == [effect.interval for effect in example_fit.effects]


def test_the_matrix_is_the_papers(example_fit):
    expected = np.tril(np.full((22, 22), example_fit.baseline), -1)
    expected[11, 11], expected[3:7, 15:17] = (effect.estimate for effect in example_fit.effects)
    assert np.asarray(example_fit.plot("matrix").axes[0].images[0].get_array()) == pytest.approx(
        expected
    )


def test_the_waterfall_adds_up_to_the_change():
    found = uneven.example3(0)
    assert sum(bar.get_width() for bar in found.plot().axes[0].patches) == pytest.approx(
        found.change
    )
    assert "The main cause is os = Android" in found._repr_html_()


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_a_term_is_drawn_with_its_values(topology):
    solution = regression(TOPOLOGIES[topology]).solve(1)
    axes = solution.plot().axes[0]
    coloured = [*axes.images, *axes.collections]
    drawn = coloured[-1].get_array() if coloured else axes.lines[-1].get_ydata()
    assert np.ravel(drawn).tolist() == next(iter(solution.coef.values())).tolist()


def test_convergence_is_drawn_from_the_history():
    problem = regression(tv.ordinal("a"), tv.TrendFilter(1))
    solution = problem.solve(1)
    assert (
        solution.plot_history().axes[0].lines[-1].get_xdata().tolist()
        == solution.history["iteration"].tolist()
    )
    with pytest.raises(tv.TVModelError, match="no history"):
        problem.solve(1, "clarabel").plot_history()


def test_a_character_that_no_font_has_is_spelt_out_with_a_warning():
    frame = simulated(lambda f: 2.0 * (f["a"] != "x"), a=["x", "x", "\U00016ad0\U0001e290"])
    fit = tv.Model(tv.nominal("a")).fit(ab(frame))
    with pytest.warns(tv.TVModelWarning, match="No installed font"):
        assert "<U+1E290>" in fit.plot().axes[0].get_yticklabels()[1].get_text()
