"""A picture's colours, and the colour bar that gives their true values."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..core.checks import Array
from ._content import UNKNOWN, Picture
from ._flow import flow_colours, top_speed

SCALES = {"linear": "Linear", "log": "Logarithmic", "clipped": "Linear, peak cut"}
DECADES = 6
# Below this share of the peak, a negative entry is rounding.
_NEGLIGIBLE = 1e-6

Window = tuple[int, int, int, int]  # x, y, width, height


@dataclass(frozen=True)
class Scale:
    """The values at the ends of a colour bar."""

    low: float
    high: float
    log: bool = False
    cut: bool = False  # some values lie beyond the upper end
    cut_low: bool = False


@dataclass(frozen=True)
class Bar:
    colours: tuple[str, ...]
    ticks: tuple[tuple[float, str], ...]  # the place from 0 to 1, and the label


def scale_of(pictures: list[Picture], mode: str) -> Scale:
    """One scale for pictures of one kind."""
    first = pictures[0]
    if first.kind in ("flow", "key"):
        return Scale(0, first.top or max(top_speed(picture.data) for picture in pictures))
    low = min(float(picture.data.min()) for picture in pictures)
    high = max(float(picture.data.max()) for picture in pictures)
    if first.kind == "image":
        # A user's own array may be on any scale. Overshoots alone do not change the scale.
        if first.top:
            return Scale(0, first.top)
        if low < -1000 or high > 1000 or (high - low > 0 and max(high, -low) <= 1.5):
            return Scale(low, high if high > low else low + 1)
        return Scale(0, 255, cut=high > 255.5, cut_low=low < -0.5)
    peak = top = first.top or max(high, -low) or 1.0
    if mode == "clipped" or first.kind == "signed":  # a singular vector often has a few spikes
        top = max(_below_peak(picture.data) for picture in pictures) or peak
    signed = first.kind == "signed" or low < -_NEGLIGIBLE * peak
    cut = top < 0.999 * peak
    return Scale(-top if signed else 0, top, mode == "log" and first.kind == "echo", cut, cut)


def _below_peak(data: Array) -> float:
    """The largest magnitude after the top 1 % of the entries that matter, or at least after one."""
    size = np.abs(data).ravel()
    size = size[size > 10.0**-DECADES * size.max()]
    skip = max(1, len(size) // 100)
    return float(np.partition(size, -1 - skip)[-1 - skip]) if len(size) > skip else 0.0


@cache
def _echo_table() -> Array:
    """511 colours for −1 to 1: ice for negative entries, and fire for positive ones."""
    from matplotlib import colormaps

    level = np.linspace(0, 1, 256)
    fire = colormaps["inferno"](level)[:, :3]
    ice = np.stack([0.75 * level**2.5, level**0.85, level**0.6 * 0.98 + 0.02], axis=1)
    return np.rint(255 * np.vstack([ice[:0:-1], fire])).astype(np.uint8)


def _levels(values: Array, scale: Scale) -> Array:
    """From −1 to 1."""
    level = np.clip(values / scale.high, -1, 1).astype(np.float32)
    if scale.log:
        level = np.sign(level) * np.maximum(1 + np.log10(np.abs(level) + 1e-30) / DECADES, 0)
    return level


def _grey(values: Array, scale: Scale) -> Array:
    level = np.clip((values - scale.low) * (255 / (scale.high - scale.low)), 0, 255)
    grey = np.rint(level).astype(np.uint8)
    return grey if grey.ndim == 3 else np.repeat(grey[..., None], 3, axis=2)


def cropped(data: Array, grid: tuple[int, int], window: Window) -> Array:
    """The part under `window`, a pixel for each of the grid's, also if `data` is a reduced copy."""
    x, y, width, height = window
    if data.shape[:2] == grid:
        return data[y : y + height, x : x + width]
    rows = np.arange(y, y + height) * data.shape[0] // grid[0]
    columns = np.arange(x, x + width) * data.shape[1] // grid[1]
    return data[rows][:, columns]


def paint(
    picture: Picture, scale: Scale, grid: tuple[int, int], window: Window, overlay: bool
) -> Array:
    """RGB bytes for the pixels under `window`."""
    if picture.kind == "key":
        return np.rint(255 * flow_colours(picture.data, scale.high)).astype(np.uint8)
    data = cropped(picture.data, grid, window)
    if picture.kind == "blank":
        return np.full((*data.shape[:2], 3), 128, np.uint8)
    if picture.kind == "flow":
        rgb = np.rint(255 * flow_colours(data, scale.high)).astype(np.uint8)
    elif picture.kind == "echo":
        level = _levels(data, scale)
        rgb = _echo_table().take(np.rint(255 * level + 255).astype(np.intp), axis=0)
        if overlay and picture.under is not None:
            under = Picture(picture.under)
            ground = 0.75 * _grey(cropped(under.data, grid, window), scale_of([under], "linear"))
            cover = np.minimum(0.92, 1.5 * np.sqrt(np.abs(level)))[..., None]
            rgb = np.rint(ground + cover * (rgb - ground)).astype(np.uint8)
    else:
        rgb = _grey(data, scale)
    if picture.unknown is not None:
        rgb[cropped(picture.unknown, grid, window)] = UNKNOWN
    for where, colour in picture.marks:
        inside = cropped(where, grid, window)
        # A solid area would hide what it is on, so only thin marks and outlines are opaque.
        core = _interior(inside)
        rgb[core] = 0.75 * rgb[core] + 0.25 * np.array(colour)
        rgb[inside & ~core] = colour
    return rgb


def _interior(inside: Array) -> Array:
    padded = np.pad(inside, 1, mode="edge")
    return inside & padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:]


def number(value: float) -> str:
    """Three significant digits, compactly."""
    value = float(value) + 0.0
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        text = f"{float(f'{value:.3g}'):g}"
    else:
        mantissa, exponent = f"{value:.1e}".split("e")
        text = f"{mantissa.removesuffix('.0')}e{int(exponent)}"
    return text.replace("-", "−")


def bar(kind: str, scale: Scale) -> Bar | None:
    if kind == "blank":
        return None
    high = ("≥ " if scale.cut else "") + number(scale.high)
    if kind in ("flow", "key"):
        angle = np.linspace(0, 2 * np.pi, 7)
        rgb = 255 * flow_colours(np.stack([np.cos(angle), np.sin(angle)], axis=1), 1)
        ticks = [(0, "→"), (0.25, "↓"), (0.5, "←"), (0.75, "↑"), (1, f"{high} px")]
    elif kind == "echo":
        signed = scale.low < 0
        rgb = _echo_table()[0 if signed else 255 :: 15]
        floor = number(scale.high * 10.0**-DECADES)
        if signed:
            middle = f"±{floor}" if scale.log else "0"
            ticks = [(0, number(scale.low)), (0.5, middle), (1, high)]
        elif scale.log:
            ticks = [(0, f"≤ {floor}"), (0.5, number(scale.high * 10 ** (-DECADES / 2))), (1, high)]
        else:
            ticks = [(0, "0"), (0.5, number(scale.high / 2)), (1, high)]
    else:
        rgb = np.array([[0] * 3, [255] * 3])
        ticks = [(0, ("≤ " if scale.cut_low else "") + number(scale.low)), (1, high)]
        ticks += [(0.5, "0")] if kind == "signed" else []
    colours = tuple("#{:02x}{:02x}{:02x}".format(*row) for row in np.rint(rgb).astype(int))
    return Bar(colours, tuple(ticks))
