"""Results as HTML: one self-contained page, or a fragment for a notebook. All text is escaped."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from functools import partial
from html import escape

from tvmodel.errors import counted
from tvmodel.kpi.attribution import Attribution
from tvmodel.report import canvas, fit_plots, text
from tvmodel.report.kpi import page as kpi_page
from tvmodel.report.outline import Outline, Part
from tvmodel.summary.effects import Summary

_STYLE = """
body { margin: 0 auto; padding: 1.5rem 1rem 3rem; max-width: 52rem; color: #222; background: #fff;
  font: 16px/1.5 system-ui, sans-serif; overflow-wrap: anywhere }
h1 { font-size: 1.45rem; line-height: 1.25 }
h2 { font-size: 1.05rem; margin: 2rem 0 .4rem }
section + section { border-top: 2px solid #ddd; margin-top: 3rem }
.finding { background: #f1f5fa; border-left: 4px solid #2166ac; padding: .3rem 1rem;
  font-size: 1.1rem }
.finding p { margin: .5rem 0 }
.scroll { overflow-x: auto; margin-top: 1.5rem }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .4rem .6rem; border-bottom: 1px solid #ddd; text-align: right;
  white-space: nowrap }
th:first-child, td:first-child { white-space: normal; min-width: 11rem }
img { display: block; max-width: 100%; margin: 1.5rem auto }
.small, li { color: #555; font-size: .9rem }
"""
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"

Result = Summary | Attribution


def page(results: Sequence[Result]) -> str:
    """The finding first, then the table, the pictures and the notes, for each result."""
    sections = "\n".join(f"<section>{fragment(result, whole=True)}</section>" for result in results)
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(_outline(results[0]).title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n{sections}\n</body>\n</html>\n"
    )


def fragment(result: Result, whole: bool = False) -> str:
    """One result. Unless `whole`, it has no pictures and a small heading, as a notebook wants."""
    title, findings, sections = _outline(result)
    heading = "h1" if whole else "strong"
    parts = [
        f"<{heading}>{escape(title)}</{heading}>",
        f'<div class="finding">{"".join(f"<p>{escape(line)}</p>" for line in findings)}</div>',
        *(_part(part, whole) for part in sections),
    ]
    # The classes keep a notebook from reading dollar signs as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _fit(summary: Summary) -> Outline:
    style, average = text.style_of(summary), summary.average
    findings = [
        f"On average the effect is {style(average.estimate)} "
        f"(95% interval {style.interval(average)})."
    ]
    drawings: list[tuple[str, canvas.Drawing]] = [
        ("Each effect with its interval", partial(fit_plots.effects, summary))
    ]
    if summary.effects:
        first, rest = summary.effects[0], len(summary.effects) - 1
        size = style(abs(first.estimate)).lstrip("+")
        direction = "higher" if first.estimate > 0 else "lower"
        subject = "the ratio of treatment to control" if summary.relative else "it"
        others = f" The table has {counted(rest, 'further difference')}." if rest else ""
        findings.append(
            f"Where {first.label} ({text.percent(first.share)} of the data), "
            f"{subject} is {size} {direction} than elsewhere.{others}"
        )
    else:
        findings.append(text.finding(summary))
    if any(len(effect.where) == 2 for effect in summary.effects):
        drawings.append(("The effects as a matrix of levels", partial(fit_plots.matrix, summary)))
    verb = "compounds" if summary.relative else "adds"
    guide = (
        f"Outside the listed groups the effect is {style(summary.baseline)}. Each group that a row "
        f"belongs to {verb} its own effect on top of that. Share is the group's part of the data."
    )
    notes = Part("Notes", items=[*summary.notes, *text.caveat(summary)])
    return Outline(
        summary.title, findings, [Part("", text.effect_rows(summary), guide, drawings), notes]
    )


def _table(rows: Sequence[Sequence[str]]) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        first = f'<{tag} style="text-align: left">{escape(row[0])}</{tag}>'
        return f"<tr>{first}{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row[1:])}</tr>"

    body = "\n".join(line(row, "td") for row in rows[1:])
    table = f"<table><thead>{line(rows[0], 'th')}</thead><tbody>\n{body}\n</tbody></table>"
    return f'<div class="scroll">{table}</div>'


def _outline(result: Result) -> Outline:
    return _fit(result) if isinstance(result, Summary) else kpi_page.outline(result)


def _part(part: Part, whole: bool) -> str:
    pieces = []
    if len(part.rows) > 1:
        pieces += [_table(part.rows), f'<p class="small">{escape(part.guide)}</p>']
    for description, draw in part.drawings if whole else ():
        picture = base64.b64encode(canvas.svg(draw).encode("utf-8", "replace")).decode()
        pieces.append(
            f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{picture}">'
        )
    if part.items:
        pieces.append(f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in part.items)}</ul>")
    if pieces and part.heading and whole:
        pieces.insert(0, f"<h2>{escape(part.heading)}</h2>")
    return "\n".join(pieces)
