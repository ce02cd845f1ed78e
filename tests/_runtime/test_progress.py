import io
import sys

import pytest

import tvmodel as tv
from tests.posing import denoising
from tvmodel._runtime import progress


@pytest.mark.parametrize(
    ("terminal", "patience", "shown"), [(True, -1, True), (True, 1e9, False), (False, -1, False)]
)
def test_a_path_shows_a_bar_only_if_it_is_long_and_watched(terminal, patience, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    path = denoising([0, 3], tv.TV(0)).path([0.25, 0.5, 1])
    assert [solution.coef["a"][0] for solution in path] == pytest.approx([0.25, 0.5, 1])
    assert ("0/3" in stream.getvalue()) == shown
