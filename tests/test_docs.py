"""The README's and the docs' Python blocks, and the examples, run as a reader would run them."""

import re
import runpy
from pathlib import Path

import matplotlib
import pytest

import tvmodel as tv

ROOT = Path(__file__).parents[1]
BLOCKS = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = ("gallery.md", "for-researchers.md", "scorecards.md")

matplotlib.use("Agg")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in LONG))
        for page in PAGES
        if "```python" in page.read_text("utf-8")
    ],
)
def test_a_pages_code_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code, shown in BLOCKS.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or printed == shown


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_files_that_pages_name_exist():
    named = {
        name
        for page in PAGES
        for name in re.findall(r"`([\w./]+(?:\.py|/))`", page.read_text("utf-8"))
    }
    folders = ROOT, ROOT / "tvmodel", ROOT / "tvmodel" / "solvers"
    assert len(named) > 30
    assert [name for name in named if not any((f / name).exists() for f in folders)] == []


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in tv.__all__ if not re.search(rf"\b{name}\b", reference)] == []
