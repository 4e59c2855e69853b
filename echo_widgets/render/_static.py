"""A sheet as a matplotlib figure, for files and for notebooks without a kernel."""

import io
import textwrap
import threading
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ._content import CURVE_COLOURS, Chart
from ._sheet import Cell, Painted, Sheet

FORMATS = ("png", "pdf", "svg")

# Inches.
_WIDTH, _GAP, _TITLE, _BAR, _TEXT, _CHART = 9.6, 0.14, 0.26, 0.3, 0.17, 3.3
_lock = threading.Lock()  # matplotlib's font cache is not safe for threads


def render(sheet: Sheet, file_format: str, dpi: int, footnote: str = "") -> bytes:
    with _lock:
        buffer = io.BytesIO()
        _figure(sheet, footnote).savefig(buffer, format=file_format, dpi=dpi, facecolor="white")
        return buffer.getvalue()


def _stage(cell: Cell, sheet: Sheet) -> tuple[float, float]:
    width = cell.share * _WIDTH - _GAP
    return width * min(1, sheet.aspect), width / max(1, sheet.aspect)


def _lines(cell: Cell) -> list[str]:
    assert isinstance(cell.content, Painted)
    text, room = cell.content.text, int(cell.share * _WIDTH * 18)
    parts = text.split(" · ") if len(text) > room else [text]
    return [line for part in parts for line in textwrap.wrap(part, room)]


def _height(cell: Cell, sheet: Sheet) -> float:
    if isinstance(cell.content, Chart):
        return _CHART * min(1, 0.3 + cell.share)
    return _TITLE + _stage(cell, sheet)[1] + (0 if cell.small else _BAR) + _TEXT * len(_lines(cell))


def _places(sheet: Sheet) -> list[tuple[Cell, float, float]]:
    """Each cell with its upper left corner. What does not fit a row flows beside its first cell."""
    places: list[tuple[Cell, float, float]] = []
    for row in sheet.rows:
        x, y = 0.0, max((top + _height(c, sheet) + 0.06 for c, _, top in places), default=0)
        for cell in row:
            if x + cell.share * _WIDTH > 1.01 * _WIDTH:
                x, y = row[0].share * _WIDTH, y + _height(places[-1][0], sheet)
            places.append((cell, x, y))
            x += cell.share * _WIDTH
    return places


def _figure(sheet: Sheet, footnote: str) -> Figure:
    places = _places(sheet)
    width = max(x + cell.share * _WIDTH for cell, x, _ in places)
    bottom = max(y + _height(cell, sheet) for cell, _, y in places) + 0.06
    notes = textwrap.wrap(footnote, int(width * 17))
    height = bottom + _TEXT * len(notes) + 0.05
    figure = Figure(figsize=(width, height))

    def axes(x: float, y: float, w: float, h: float) -> Any:
        return figure.add_axes((x / width, 1 - (y + h) / height, w / width, h / height))

    def text(x: float, y: float, words: str, size: float, align: str = "center") -> None:
        # A user's title is text, also if it has dollar signs.
        figure.text(
            x / width, 1 - y / height, words, size=size, ha=align, va="top", parse_math=False
        )

    for cell, x, y in places:
        span, content = cell.share * _WIDTH, cell.content
        title = content.title or ""
        text(x + span / 2, y + 0.08, title, min(9.5, 125 * span / max(1, len(title))))
        if isinstance(content, Chart):
            room = _height(cell, sheet) - _TITLE - 0.44
            _chart(axes(x + 0.7, y + _TITLE, span - 0.85, room), content)
            continue
        w, h = _stage(cell, sheet)
        _picture(axes(x + (span - w) / 2, y + _TITLE, w, h), content)
        below = y + _TITLE + h + 0.04
        if content.bar and not cell.small:
            strip = axes(x + _GAP / 2, below, span - _GAP, 0.07)
            colours = LinearSegmentedColormap.from_list("", content.bar.colours)
            strip.imshow(np.linspace(0, 1, 256)[None], cmap=colours, aspect="auto")
            strip.set_axis_off()
            for place, label in content.bar.ticks:
                align = {0.0: "left", 1.0: "right"}.get(place, "center")
                text(x + _GAP / 2 + place * (span - _GAP), below + 0.1, label, 7, align)
        text(x + span / 2, below + (0 if cell.small else _BAR - 0.04), "\n".join(_lines(cell)), 7)
    text(_GAP / 2, bottom, "\n".join(notes), 7.5, "left")
    return figure


def _picture(axes: Any, content: Painted) -> None:
    x, y, width, height = content.window
    extent = (x - 0.5, x + width - 0.5, y + height - 0.5, y - 0.5)
    # PDF and SVG viewers blur small images, so pixels are enlarged to squares here.
    factor = max(1, 512 // max(content.rgb.shape[:2]))
    rgb = content.rgb.repeat(factor, axis=0).repeat(factor, axis=1)
    axes.imshow(rgb, extent=extent, aspect="auto", interpolation="auto")
    if content.cursor:
        for colour, thickness in (("white", 2), ("#ff2d55", 1.1)):
            ring = {"ms": 6, "mfc": "none", "mec": colour, "mew": thickness}
            axes.plot(*content.cursor, "o", **ring, scalex=False, scaley=False)
    if content.outline:
        x, y, width, height = content.outline
        axes.add_patch(Rectangle((x - 0.5, y - 0.5), width, height, fill=False, ec="#ffd60a"))
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set(color="0.6", linewidth=0.5)


def _chart(axes: Any, chart: Chart) -> None:
    for index, curve in enumerate(chart.curves):
        colour = CURVE_COLOURS[index % len(CURVE_COLOURS)]
        axes.plot(curve.x, curve.y, color=colour, label=curve.label.replace("$", r"\$"))
    for rule in chart.rules:
        axes.axvline(rule, color="0.6", lw=0.8, ls="--")
    if chart.handle is not None:
        axes.axvline(chart.handle, color="#ff2d55", lw=1)
    if chart.point:
        axes.plot(*chart.point, "o", color="#21a05b", ms=5)
    if any(len(curve.y) for curve in chart.curves):  # with all pixels excluded there is no spectrum
        axes.set_xscale("log" if chart.log_x else "linear")
        axes.set_yscale("log" if chart.log_y else "linear")
    axes.set_xlabel(chart.x_label, size=8.5)
    axes.set_ylabel(chart.y_label, size=8.5)
    axes.tick_params(labelsize=7.5, which="both")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(fontsize=7, edgecolor="none", loc="best" if chart.handle is None else "lower left")
