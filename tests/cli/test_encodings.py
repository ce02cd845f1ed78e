"""Standard output on a console that is not UTF-8."""

import contextlib
import io
import json
import sys

import pytest

from tests.posing import simulated
from tvmodel.cli import main

LEVEL = "Köln 東京"
FIT = ["--outcome", "y", "--arm", "arm", "--control", "control", "--covariates", "city"]


@pytest.fixture
def output(tmp_path, monkeypatch):
    """The bytes that a command writes to a Windows console with this code page."""
    monkeypatch.chdir(tmp_path)
    frame = simulated(lambda f: 2.0 * (f["city"] == LEVEL), rows=600, city=[LEVEL, "a", "b"])
    frame.to_csv("ab.csv", index=False)

    def output(encoding, *arguments):
        console = io.TextIOWrapper(io.BytesIO(), encoding, newline="\r\n")
        monkeypatch.setattr(sys, "stdout", console)
        assert main(["fit", "ab.csv", *FIT, *arguments]) == 0
        return console.buffer.getvalue()

    return output


@pytest.mark.parametrize("flag", ["--html", "--csv", "--json"])
def test_a_document_has_the_bytes_of_its_file(output, flag, tmp_path):
    output("cp1252", flag, "saved")
    shown = output("cp1252", flag, "-")
    assert shown == (tmp_path / "saved").read_bytes().removeprefix(b"\xef\xbb\xbf")
    assert (json.dumps(LEVEL) if flag == "--json" else LEVEL) in shown.decode("utf-8")


def test_text_is_in_the_consoles_encoding_with_escapes(output):
    assert r"city = Köln \u6771\u4eac" in output("cp1252").decode("cp1252")


def test_output_can_be_redirected_to_a_string(output):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert main(["fit", "ab.csv", *FIT, "--csv", "-"]) == 0
    assert LEVEL in text.getvalue()
