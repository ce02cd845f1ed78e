"""Where results go: files, and standard output."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import pandas as pd

from tvmodel._runtime.progress import stage
from tvmodel.cli.commands import Results
from tvmodel.cli.messages import as_flags
from tvmodel.errors import TVModelError
from tvmodel.io.sources import expand
from tvmodel.kpi.attribution import Attribution
from tvmodel.report import pages, storage
from tvmodel.report.fit.text import family_text
from tvmodel.report.frames import as_csv, csv_text
from tvmodel.report.kpi.text import diagnosis_text
from tvmodel.report.scorecard.card import Card
from tvmodel.report.scorecard.text import short_form
from tvmodel.report.writing import write_text
from tvmodel.summary.effects import Family, Summary

Content = TypeVar("Content", bound=Summary | Family | Attribution | Card)

_FORMATS = ("json", "csv", "html")
_DEMO = """The paper's Example 1, simulated. The true effect is +0.03, with -0.1 more where x2 = 2,
and +0.1 more where x1 is 4 to 7 and x3 is 3 or 4.

"""


def check(options: argparse.Namespace) -> None:
    """Refuse, before any work, outputs that would be lost or would overwrite an input."""
    taken = dict.fromkeys(_inputs(options), "an input")
    if len(shown := [f"--{name}" for name in _FORMATS if getattr(options, name) == "-"]) > 1:
        raise TVModelError(
            f"{shown[0]} and {shown[1]} cannot both go to standard output; give one a file."
        )
    for name in _FORMATS:
        if (target := getattr(options, name)) in (None, "-"):
            continue
        place = Path(target).expanduser().resolve()
        if place in taken:
            raise TVModelError(
                f"--{name} {target!r} is the same as {taken[place]}; choose another file."
            )
        if not place.parent.is_dir() or place.is_dir():
            raise TVModelError(
                f"--{name} {target!r} is not a file in a folder that exists; choose another."
            )
        taken[place] = f"--{name}"


def is_document(options: argparse.Namespace) -> bool:
    """Whether standard output gets JSON, CSV or a page, and not text for a person to read."""
    return any(getattr(options, name) == "-" for name in _FORMATS)


def write(options: argparse.Namespace, results: Results) -> str:
    """Write the files, and return what is for standard output."""
    stage("writing the report")
    if isinstance(results.content, pd.DataFrame):
        if options.csv == "-":
            return as_csv(results.content)
        write_text(options.csv, as_csv(results.content), "utf-8-sig")
        return ""
    content, is_fit = _reworded(results.content), isinstance(results.content, Family)
    each: Sequence[Summary | Attribution | Card] = (
        content.fits if isinstance(content, Family) else [content]
    )
    shown = (_DEMO if options.command == "demo" else "") + _text(content) + "\n"
    if options.json == "-":
        documents = list(map(storage.document, each))
        shown = storage.dumps(documents if len(documents) > 1 else documents[0])
    elif options.json is not None:
        for path, own in zip(_json_paths(Path(options.json), results.names), each, strict=True):
            write_text(path, storage.dumps(storage.document(own)))
    for target, render, encoding in (
        (
            options.csv,
            partial(csv_text, content, getattr(options, "table", "effects")),
            "utf-8-sig",
        ),
        (options.html, partial(pages.page, results.content if is_fit else content), "utf-8"),
    ):
        if target == "-":
            shown = render()
        elif target is not None:
            write_text(target, render(), encoding)
    return shown


def _text(content: Family | Attribution | Card) -> str:
    if isinstance(content, Card):
        return short_form(content, "--csv")
    if isinstance(content, Family):
        return family_text(content).replace("`familywise`", "--familywise")
    return diagnosis_text(content)


def _reworded(content: Content) -> Content:
    """With flags in place of the library's arguments, in the notes and the checks."""
    if isinstance(content, Card):
        notes = tuple(map(as_flags, content.labels.notes))
        return replace(content, labels=replace(content.labels, notes=notes))
    if isinstance(content, Family):
        return replace(content, fits=tuple(map(_reworded, content.fits)))
    if isinstance(content, Summary):
        checks = tuple(replace(own, message=as_flags(own.message)) for own in content.checks)
        content = replace(content, checks=checks)
    return replace(content, notes=tuple(map(as_flags, content.notes)))


def _inputs(options: argparse.Namespace) -> set[Path]:
    """The files that will be read, among them those that a glob matches."""
    graphs = [flag.partition("=")[2] for flag in getattr(options, "graph", None) or []]
    names = [
        name
        for name in (getattr(options, "file", "-"), getattr(options, "saved", "-"), *graphs)
        if name not in ("-", "")
    ]
    return {Path(path).resolve() for name in names for path in expand(name)}


def _json_paths(path: Path, names: Sequence[str]) -> list[Path]:
    """The path itself; for several fits, one file each, so that `tv.load` can read them."""
    if len(names) == 1:
        return [path]
    tags = [re.sub(r"\W+", "-", name)[:60] for name in names]
    if len({tag.casefold() for tag in tags}) < len(tags):
        tags = [f"{number}-{tag}" for number, tag in enumerate(tags, 1)]
    return [path.with_name(f"{path.stem}.{tag}{path.suffix}") for tag in tags]
