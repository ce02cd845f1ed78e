"""Results as HTML: one self-contained page, or a fragment for a notebook. All text is escaped."""

from __future__ import annotations

import base64
import math
from collections.abc import Sequence
from html import escape
from importlib import resources

from tvmodel.errors import WARNING
from tvmodel.kpi.attribution import Attribution
from tvmodel.report import canvas
from tvmodel.report.fit import page as fit_page
from tvmodel.report.kpi import page as kpi_page
from tvmodel.report.outline import Bar, Outline, Part
from tvmodel.report.scorecard import page as card_page
from tvmodel.report.scorecard.card import Card
from tvmodel.summary.effects import Family, Summary

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"

Result = Summary | Family | Attribution | Card


def page(result: Result) -> str:
    """The finding first, then the tables, the pictures and the notes."""
    outlines = _outlines(result)
    sections = "\n".join(f"<section>{_section(own, whole=True)}</section>" for own in outlines)
    style = resources.files(__package__).joinpath("page.css").read_text("utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(outlines[0].title)}</title>\n<style>\n{style}</style>\n</head>\n"
        f"<body>\n{sections}\n</body>\n</html>\n"
    )


def fragment(result: Result) -> str:
    """With no pictures and small headings, as a notebook wants."""
    return "\n".join(_section(own, whole=False) for own in _outlines(result))


def _outlines(result: Result) -> list[Outline]:
    if isinstance(result, Card):
        return [card_page.outline(result)]
    if isinstance(result, Attribution):
        return [kpi_page.outline(result)]
    return fit_page.outlines(result if isinstance(result, Family) else Family((result,), False))


def _warned(outline: Outline) -> Outline:
    """With the notes that are warnings moved up into its alert."""
    warnings = [own for part in outline.parts for own in part.items if own.startswith(WARNING)]
    parts = [
        p._replace(items=[own for own in p.items if own not in warnings]) for p in outline.parts
    ]
    return outline._replace(parts=parts, alert=" ".join([*warnings, outline.alert]).strip())


def _section(outline: Outline, whole: bool) -> str:
    outline = _warned(outline)
    heading, findings = "h1" if whole else "strong", map(escape, outline.findings)
    parts = [
        f"<{heading}>{escape(outline.title)}</{heading}>",
        f'<div class="finding">{"".join(f"<p>{line}</p>" for line in findings)}</div>',
        *[f'<p class="alert">{escape(outline.alert)}</p>'] * bool(outline.alert),
        *filter(None, (_part(part, whole) for part in outline.parts)),
    ]
    # The classes keep a notebook from reading dollar signs as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _part(part: Part, whole: bool) -> str:
    pieces = []
    if len(part.rows) > 1:
        pieces.append(_table(part.rows, _bars(part.bars) if whole else []))
        pieces += [f'<p class="small">{escape(part.guide)}</p>'] * bool(part.guide)
    for description, draw in part.drawings if whole else ():
        picture = base64.b64encode(canvas.svg(draw).encode("utf-8", "replace")).decode()
        image = f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{picture}">'
        pieces.append(image)
    items = [f"<li>{escape(item)}</li>" for item in part.items]
    items += [
        f'<li class="{"passed" if passed else "failed"}">{escape(message)}</li>'
        for passed, message in part.checks
    ]
    pieces += [f"<ul>{''.join(items)}</ul>"] * bool(items)
    if pieces and part.heading:
        heading = escape(part.heading)
        pieces.insert(0, f"<h2>{heading}</h2>" if whole else f"<p><em>{heading}</em></p>")
    return "\n".join(pieces)


def _table(rows: Sequence[Sequence[str]], bars: Sequence[str]) -> str:
    """Each cell names its column, which a narrow screen shows in place of the headings."""
    names, left = [escape(name) for name in rows[0]], ' style="text-align: left"'
    head = f"<th{left}>{names[0]}</th>" + "".join(f"<th>{name}</th>" for name in names[1:])
    lines = []
    for row, bar in zip(rows[1:], bars or [""] * len(rows), strict=False):
        pairs = zip(names[1:], map(escape, row[1:]), strict=True)
        cells = "".join(f'<td data-name="{name}">{cell}</td>' for name, cell in pairs)
        lines.append(f"<tr><td{left}>{escape(row[0])}</td>{cells}{bar}</tr>\n")
    head += "<th></th>" * bool(bars)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{''.join(lines)}</tbody></table>"
    return f'<div class="scroll">{table}</div>'


def _bars(bars: Sequence[Bar]) -> list[str]:
    """A cell for each, all on one scale that includes zero."""
    ends = [0.0, *(end for bar in bars for end in bar[:3] if math.isfinite(end))]
    least, span = min(ends), max(ends) - min(ends) or 1.0

    def cell(bar: Bar) -> str:
        zero, low, high, value = (100 * (end - least) / span for end in (0.0, *bar[:3]))
        marks = f'<span class="zero" style="left: {zero:.1f}%"></span>'
        paint = f"background: {bar.colour}"
        if math.isfinite(high - low):
            marks += f'<span style="left: {low:.1f}%; width: {high - low:.1f}%; {paint}"></span>'
        if math.isfinite(value):
            marks += f'<span class="dot" style="left: {value:.1f}%; {paint}"></span>'
        return f'<td class="bar" aria-hidden="true"><div>{marks}</div></td>'

    return list(map(cell, bars))
