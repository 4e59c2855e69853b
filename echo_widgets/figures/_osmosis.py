"""Figures 2 and 10: osmosis."""

from typing import Any

from ..core.checks import Array
from ..panels import _tiles as tiles
from ..panels._inputs import grey
from ..panels._runs import Run
from ..panels._scene import Scene
from ..panels._values import Values
from ._smoothing import HEAD

_TIMES = {"a": 25, "b": 250, "c": 2500, "d": 500_000}


def _matched(v: Values) -> Array:
    """With the mean of the guidance, the steady state is the guidance itself."""
    f = grey(v.f)
    return f * (v.guide.mean() / f.mean()) if f.mean() > 0 else f


def _scene(caption: str, rows: Any, **more: Any) -> Scene:
    runs = [
        Run(
            name,
            "osmosis",
            prefix=f"{name}_",
            fixed={"steady": False},
            labels={"t": f"T{index} time"},
            t=t,
        )
        for index, (name, t) in zip("₁₂₃₄", _TIMES.items(), strict=True)
    ]
    start = {"guidance": "head"}
    return Scene(
        rows, runs, {"grey": _matched}, image="square", start=start, caption=caption, **more
    )


def _timed(make: Any, name: str, words: str, **options: Any) -> Any:
    def title(v: Values) -> str:
        return f"{words}T = {v[f'{name}_t'] * v.reduction**2:g}"

    return tiles.titled(make(name, **options), title)


def evolution() -> Scene:
    first = [
        tiles.image("grey", "Initial image", share=1 / 6),
        tiles.image("guide", "Guidance", share=1 / 6),
    ]
    return _scene(
        "Osmosis keeps the mean of the initial image and takes its structure from the guidance, "
        f"fine detail first. The initial image is scaled to the mean of the guidance. {HEAD}",
        [[*first, *(_timed(tiles.result, name, "") for name in _TIMES)]],
        echo_tools=False,
    )


def echoes() -> Scene:
    return _scene(
        "With time, every source echo becomes the guidance image, and every drain echo a "
        f"constant: S ends with rank 1. {HEAD}",
        [
            [_timed(tiles.source, name, "Source echo, ") for name in _TIMES],
            [_timed(tiles.drain, name, "Drain echo, ") for name in _TIMES],
        ],
        pixel=(112 / 256, 80 / 256),
    )
