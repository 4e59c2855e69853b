"""Tiles for compressed echoes: rebuilt echoes, singular vectors and spectra."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.compression.compressed import Compressed
from ..core.machine import size_text
from ..render._content import KNOWN, Chart, Curve, Picture
from ..render._paint import number
from . import _tiles
from ._scene import Tile
from ._values import Values

# float32 solves cannot tell smaller singular values from zero.
_FLOOR = 1e-8


def spectrum_curve(label: str, values: Array) -> Curve:
    return Curve(
        label, np.arange(1, len(values) + 1), np.maximum(values, _FLOOR * values.max(initial=1e-30))
    )


def spectrum_chart(curves: Sequence[Curve], log: bool, **more: Any) -> Chart:
    return Chart(tuple(curves), "index k", "singular value", log_y=log, **more)


def size_line(C: Compressed) -> str:
    factor = 4 * C.shape[0] ** 2 / max(1, C.nbytes)
    return f"error {number(C.error)} · {size_text(C.nbytes)} · {number(factor)}× less"


def rebuilt(compressed: Callable[[Values], Compressed], **options: Any) -> Tile:
    def content(v: Values) -> Picture:
        C = compressed(v)
        echo = _tiles.echo_data(v, C)
        text = (
            f"error {number(C.error)}"
            if options.get("small")
            else f"rank {C.rank} · error {number(C.error)}"
        )
        return Picture(echo, "echo", f"Rank {C.rank}", text, under=_tiles.under(C))

    return Tile("Rebuilt echo", content, **options)


def vector(node: str, index: Callable[[Values], int], **options: Any) -> Tile:
    """A singular vector, counted from 1."""

    def content(v: Values) -> Picture:
        C, k, letter = v[node], index(v), "u" if v.side == "left" else "v"
        if not 1 <= k <= C.rank:
            return Picture(np.zeros(C.grid), "blank", f"{letter} {k}", f"beyond rank {C.rank}")
        data = C.singular_vector(k - 1, side=v.side)
        data = data[..., v.component] if C.components > 1 else data
        value = number(C.singular_values[k - 1])
        title = (
            f"{letter} {k}"
            if options.get("small")
            else f"{v.side.capitalize()} singular vector {k}"
        )
        return Picture(data, "signed", title, f"σ = {value}")

    return Tile("Singular vector", content, **options)


def excluded_marks(C: Compressed) -> tuple[Any, ...]:
    return ((np.atleast_3d(C.excluded).any(axis=2), KNOWN),)
