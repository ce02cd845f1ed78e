"""The page in headless Chromium, at the widths of a desktop, a phone and a printed sheet."""

import os
import shutil

import pytest

import tvmodel as tv
from tests.posing import ab, simulated

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
LONG = "<b>" + "a very long name, " * 5 + "x" * 60


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    if not os.environ.get("TVMODEL_REQUIRE_CHROMIUM"):
        pytest.importorskip("playwright", reason="needs the dev extra")
        if CHROMIUM is None:
            pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    frame = simulated(lambda f: (f["a"] == LONG) - 2.0 * (f["b"] > 1), a=[LONG, "y"], b=range(4))
    frame.loc[frame.index[frame["arm"] == "control"][:90], "y"] = None
    path = tmp_path_factory.mktemp("page") / "page.html"
    tv.Model(tv.nominal("a") * tv.ordinal("b")).fit(ab(frame)).to_html(path)
    with sync_playwright() as playwright:
        opened = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        complaints = []
        opened.on("console", lambda message: complaints.append(message.text))
        opened.goto(path.as_uri())
        assert complaints == []
        yield opened


@pytest.mark.parametrize(("media", "width"), [("screen", 1280), ("screen", 360), ("print", 680)])
def test_nothing_is_cut_off_and_the_parts_are_in_order(page, media, width):
    page.emulate_media(media=media)
    page.set_viewport_size({"width": width, "height": 800})
    edges = "nodes => nodes.map(node => node.getBoundingClientRect().right)"
    assert max(page.eval_on_selector_all("td, img, li, p, h1", edges)) <= width
    parts = [".finding", ".alert", ".failed", "td.bar", "img"]
    tops = [page.locator(part).first.bounding_box()["y"] for part in parts]
    assert tops == sorted(tops)
    assert page.eval_on_selector("img", "image => image.naturalWidth") > 0
    assert LONG in page.inner_text("table")
    scale = page.eval_on_selector("img", "image => image.width / image.naturalWidth")
    assert 10 * 4 / 3 * scale >= 10  # the chart's least type, of 10 points, in pixels
