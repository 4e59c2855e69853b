"""What a view can show, as data: a picture or a chart."""

from dataclasses import dataclass

from ..core.checks import Array

Colour = tuple[int, int, int]

KNOWN: Colour = (0, 220, 255)  # mask pixels, excluded pixels, cuts
UNKNOWN: Colour = (36, 74, 110)  # a colour that no grey value has
CHOSEN: Colour = (60, 255, 90)  # the set of a cumulative echo, the outline of a segment


@dataclass(frozen=True, eq=False)
class Picture:
    """An array and the way to read it.

    `kind` is "image" (grey or RGB, 0 to 255), "echo", "signed" (zero is mid-grey), "flow",
    "key" (a flow that explains the colour code) or "blank".
    """

    data: Array
    kind: str = "image"
    title: str | None = None  # in place of the tile's
    text: str = ""  # a line of figures under it; of a blank picture, the reason
    marks: tuple[tuple[Array, Colour], ...] = ()  # boolean images, drawn on top
    under: Array | None = None  # the image that an echo can be laid over
    top: float | None = None  # the end of the scale, if the data should not decide it
    unknown: Array | None = None  # pixels whose value is not to be seen


@dataclass(frozen=True, eq=False)
class Curve:
    label: str
    x: Array
    y: Array


@dataclass(frozen=True, eq=False)
class Chart:
    curves: tuple[Curve, ...]
    x_label: str
    y_label: str
    log_x: bool = False
    log_y: bool = False
    rules: tuple[float, ...] = ()  # vertical lines
    handle: float | None = None  # a vertical line that can be dragged
    point: tuple[float, float] | None = None
    title: str | None = None


CURVE_COLOURS = ("#1f83d6", "#ee7d11", "#21a05b", "#b05bd3", "#d6455a", "#17a9b8", "#9a8b2f")
