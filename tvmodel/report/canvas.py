"""What all pictures share: the figure, the colours, and text that stays text and can be read."""

from __future__ import annotations

import contextlib
import functools
import io
import textwrap
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from tvmodel._runtime.quiet import ignoring_warnings
from tvmodel.errors import TVModelWarning
from tvmodel.report.tables import width

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UP, DOWN, NEUTRAL, FAINT = "#2166ac", "#b2182b", "#555555", "#cccccc"
UNSURE = "#8c8c8c"

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "tvmodel",
}

_DRAWING = threading.RLock()
"""matplotlib's settings and pyplot's figures are global, so one thread draws at a time."""

Drawing = Callable[["Figure"], None]


def colours_for(better: str) -> tuple[str, str]:
    """Those of a rise and of a fall. Blue is good, and red is bad."""
    return (UP, DOWN) if better == "higher" else (DOWN, UP)


def figure(draw: Drawing) -> Figure:
    """A pyplot figure, drawn on, with an installed font for each of its characters."""
    import matplotlib.pyplot as plt

    with _DRAWING:
        # The first figure loads the backend, whose own settings must outlast the style.
        made = plt.figure(layout="constrained")
        try:
            with _styled():
                draw(made)
            _find_fonts(made)
        except BaseException:
            plt.close(made)
            raise
        if "inline" in plt.get_backend():
            plt.close(made)  # or a notebook would show it twice
    return made


def svg(draw: Drawing) -> str:
    """The drawing as SVG whose text is left as text, for the reader's own fonts."""
    from matplotlib.figure import Figure

    with _DRAWING, _styled(), ignoring_warnings(message="Glyph .* missing"):
        made, text = Figure(layout="constrained"), io.StringIO()
        draw(made)
        made.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()


def wrapped(text: str, columns: int = 36, most: int = 3) -> str:
    """A label on at most a few lines; a wide character counts double."""
    text = "".join(c if c.isprintable() else " " for c in text)
    room = max(round(columns * len(text) / max(width(text), 1)), 4)
    return "\n".join(textwrap.wrap(text, room, max_lines=most, placeholder=" …")).strip() or text


def shortened(text: str, columns: int = 18) -> str:
    """A label on one line, with its middle left out if it is long."""
    text = "".join(c if c.isprintable() else " " for c in text)
    keep = columns * len(text) // max(width(text), 1) // 2
    return text if width(text) <= columns else f"{text[:keep]}…{text[-keep + 1 :]}"


def plain_log(axis: Any) -> None:
    """Label a logarithmic axis without mathematical markup, which is switched off."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,), numticks=9))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    """Apply the style, then restore only its keys; `rc_context` would undo other changes too."""
    from matplotlib import rcParams

    earlier = {key: rcParams[key] for key in _STYLE}
    try:
        rcParams.update(_STYLE)
        yield
    finally:
        rcParams.update(earlier)


def _find_fonts(made: Figure) -> None:
    """Add fallback fonts where needed. A character that no font has is spelt as a code."""
    from matplotlib.text import Text

    texts = [text for text in made.findobj(Text) if not text.get_text().isascii()]
    fonts = {c: _font_with(c) for text in texts for c in text.get_text() if not c.isascii()}
    lacking = {ord(c): f"<U+{ord(c):04X}>" for c, font in fonts.items() if font is None}
    fallbacks = list(dict.fromkeys(font for font in fonts.values() if font))
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *fallbacks])
    if lacking:
        for axis in (axis for axes in made.axes for axis in (axes.xaxis, axes.yaxis)):
            labels = [label.get_text() for label in axis.get_ticklabels()]
            if any(label.translate(lacking) != label for label in labels):
                axis.set_ticklabels([label.translate(lacking) for label in labels])
        for text in texts:
            text.set_text(text.get_text().translate(lacking))
        warnings.warn(
            f"No installed font has {''.join(map(chr, lacking))[:10]!r}, so codes are shown; "
            "install one, such as Noto Sans CJK, or use to_html.",
            TVModelWarning,
            stacklevel=4,
        )


@functools.cache
def _font_with(character: str) -> str | None:
    from matplotlib import font_manager

    def preference(font: Any) -> tuple[bool, bool, str]:
        return font.name != "DejaVu Sans", "Sans" not in font.name, font.name

    for font in sorted(font_manager.fontManager.ttflist, key=preference):
        with contextlib.suppress(OSError, RuntimeError):
            glyph = font_manager.get_font(font.fname).get_char_index(ord(character))
            if glyph and "Last Resort" not in font.name:
                return str(font.name)
    return None


def labelled_rows(figure: Figure, labels: list[str], title: str) -> Any:
    """Axes with one row for each label, from the top down."""
    return labelled_panels(figure, [labels], title)[0]


def labelled_panels(figure: Figure, panels: list[list[str]], title: str) -> list[Any]:
    """Several such axes, one below another."""
    labels, title = [[wrapped(label) for label in own] for own in panels], wrapped(title, 80)
    tallest = max(line.count("\n") for own in labels for line in own) + 1
    rows = sum(map(len, labels)) * max(0.45, 0.2 * tallest)
    figure.set_size_inches(8, 0.5 + 0.7 * len(panels) + 0.2 * title.count("\n") + rows)
    heights = [len(own) + 0.25 for own in labels]
    made = list(figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0])
    for axes, lines in zip(made, labels, strict=True):
        axes.set_yticks(range(len(lines)), lines)
        axes.set_ylim(len(lines) - 0.5, -0.75)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
    figure.suptitle(title, fontsize=11)
    return made
