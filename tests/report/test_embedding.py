"""Drawing leaves the program around it as it was: a notebook, or one with threads."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

matplotlib.use("Agg")

SETUP = """
import tvmodel as tv
from benchmarks import uneven
from tests.posing import ab, regression, simulated

fit = tv.Model(tv.nominal("a")).fit(ab(simulated(lambda f: f["a"] == 1, a=range(3))))
solution = regression(tv.ordinal("a"), tv.TrendFilter(1)).solve(1)
"""
PLOTS = [
    "fit.plot()",
    "import matplotlib.pyplot as plt; plt.plot([1, 2]);",
    "fit.plot('matrix')",
    "fit.plot('path')",
    "uneven.example3(0).plot()",
    "solution.plot()",
    "display(solution.plot_history())",
    "fit.to_html(page); plt.plot([2, 1]);",
]


@pytest.mark.slow
def test_each_plot_shows_once_in_a_notebook_and_so_do_later_ones(tmp_path, monkeypatch, request):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):  # Keep out the developer's own settings.
        monkeypatch.setenv(name, str(tmp_path))
    setup = f"{SETUP}page = {str(tmp_path / 'page.html')!r}\nimport sys; print(sys.prefix)"
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, [setup, *PLOTS])))
    nbclient.NotebookClient(notebook).execute(cwd=request.config.rootpath)
    first, *cells = notebook.cells
    assert sys.prefix in "".join(output.text for output in first.outputs)
    shown = [sum("image/png" in out.get("data", {}) for out in cell.outputs) for cell in cells]
    assert dict(zip(PLOTS, shown, strict=True)) == dict.fromkeys(PLOTS, 1)


def test_threads_that_draw_leave_settings_and_warning_filters_alone(example_fit, tmp_path):
    def draw(number):
        example_fit.plot()
        example_fit.to_html(tmp_path / f"{number}.html")
        return (tmp_path / f"{number}.html").read_bytes()

    with matplotlib.rc_context({"font.size": 17}):
        alone = draw(0)  # The first use imports modules, and those may add filters.
        settings, filters = dict(matplotlib.rcParams), list(warnings.filters)
        with ThreadPoolExecutor(3) as pool:
            pages = list(pool.map(draw, range(3)))
        plt.close("all")
        assert dict(matplotlib.rcParams) == settings
        assert warnings.filters == filters
    assert pages == [alone] * 3
