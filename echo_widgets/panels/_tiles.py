"""The tiles that scenes are made of. Each names the node that it shows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.echoes import Echoes
from ..core.filters.custom import NoAdjoint
from ..render import _flow
from ..render._content import CHOSEN, KNOWN, Colour, Picture
from ..render._paint import number
from ._inputs import reduce_mask
from ._scene import Tile
from ._values import Values


def pixel(v: Values, echoes: Echoes, cursor: tuple[str, str] = ("x", "y")) -> dict[str, int]:
    """The cursor on the grid of `echoes`, which a preview has reduced."""
    (height, width), (own_height, own_width) = v.grid, echoes.grid
    return {"x": v[cursor[0]] * own_width // width, "y": v[cursor[1]] * own_height // height}


def _region(v: Values) -> Array | None:
    return None if v.region is None else reduce_mask(v.region, v.reduction)


def echo_data(
    v: Values, echoes: Echoes, drain: bool = False, cursor: tuple[str, str] = ("x", "y")
) -> Array:
    """The echo of the cursor, or the sum over the region; of a flow, the chosen component."""
    component = v.component if echoes.components > 1 else 0
    if (region := _region(v)) is not None:
        data = echoes.cumulative(region, component=component, side="drain" if drain else "source")
    else:
        method = echoes.drain if drain else echoes.source
        data = method(**pixel(v, echoes, cursor), component=component)
    return data[..., component] if echoes.components > 1 else data


def segment_of(echo: Array, threshold: float) -> Array:
    return (echo >= threshold * echo.max()) & (echo > 0)


def summary(echo: Array) -> str:
    low, high = echo.min(), echo.max()
    negative = f" · min {number(low)}" if low < -1e-6 * high else ""
    return f"sum {round(float(echo.sum()), 4) + 0:.4g} · peak {number(high)}{negative}"


def _marks(v: Values, echoes: Echoes) -> tuple[tuple[Array, Colour], ...]:
    """The region; of an inpainting, its mask pixels, because only they have an echo."""
    region, known = _region(v), getattr(echoes, "mask", None)
    if region is None:
        return ()
    return ((region, CHOSEN),) if known is None else ((known, KNOWN), (known & region, CHOSEN))


def under(echoes: Echoes) -> Array | None:
    return echoes.result if echoes.components == 1 else None


def _echo(title: str, node: str, drain: bool, **options: Any) -> Tile:
    def content(v: Values) -> Picture:
        echoes = v[node]
        try:
            data = echo_data(v, echoes, drain, options.get("cursor", ("x", "y")))
        except NoAdjoint as error:
            return Picture(np.zeros(echoes.grid), "blank", text=str(error))
        marks, text = _marks(v, echoes), summary(data)
        if v.segmenting and not drain:
            segment = segment_of(data, v.threshold)
            marks, text = ((segment, CHOSEN),), f"{text} · segment {segment.sum()} px"
        if not data.any() and hasattr(echoes, "mask"):
            text = "zero: only mask pixels have a source echo"
        elif drain and hasattr(echoes, "mask") and np.count_nonzero(data) == 1:
            text = "a known pixel: point here for others"
        summed = title if v.region is None else f"{title}, cumulative"
        return Picture(data, "echo", summed, text, marks, under(echoes))

    return Tile(title, content, **options)


def source(node: str, title: str = "Source echo", **options: Any) -> Tile:
    return _echo(title, node, False, **options)


def drain(node: str, title: str = "Drain echo", **options: Any) -> Tile:
    # The drain echo of a mask pixel is an impulse.
    return _echo(title, node, True, snaps=False, **options)


def titled(tile: Tile, title: Callable[[Values], str]) -> Tile:
    """The tile with a title that depends on the values."""
    return replace(tile, content=lambda v: replace(tile.content(v), title=title(v)))


def image(node: str = "f", title: str = "Original", **options: Any) -> Tile:
    return Tile(title, lambda v: Picture(v[node]), **options)


def masked(v: Values, title: str | None = None) -> Picture:
    text = f"{v.known.sum()} known pixels ({100 * v.known.mean():.3g} %)"
    region = _region(v)
    marks = () if region is None else ((v.known & region, CHOSEN),)
    return Picture(v.f, title=title, text=text, marks=marks, unknown=~v.known)


def given(node: str, inputs: Any = lambda v: (), **options: Any) -> Tile:
    """What the filter was given. `inputs` tells which further inputs it has."""

    def content(v: Values) -> Picture:
        echoes, kinds = v[node], inputs(v)
        if "mask" in kinds:
            return masked(v, "Input: the known pixels")
        if echoes.components > 1:
            top = _flow.top_speed(echoes.result)
            return Picture(echoes.image, "flow", "Input: the normal flow", top=top)
        marks = ((v.line, KNOWN),) if "drift" in kinds else ()
        return Picture(echoes.image, marks=(*marks, *_marks(v, echoes)))

    return Tile("Input", content, **options)


def result(node: str, title: str = "Result", **options: Any) -> Tile:
    def content(v: Values) -> Picture:
        echoes = v[node]
        u = echoes.result
        if echoes.components > 1:
            return Picture(u, "flow", text=f"mean speed {number(np.hypot(*u.T).mean())} px")
        text = f"range {number(u.min())} to {number(u.max())}"
        if hasattr(echoes, "mask") and v.image is not None:
            text += f" · MSE {number(np.mean(np.square(u - v.f)))}"
        else:
            text += f" · mean {number(u.mean())}"
        return Picture(u, text=text)

    return Tile(title, content, **options)


def colour_key(node: str, **options: Any) -> Tile:
    def content(v: Values) -> Picture:
        top = _flow.top_speed(v[node].result)
        return Picture(_flow.key(top), "key", text=f"the rim is {number(top)} px a frame", top=top)

    return Tile("Colour key", content, **options)
