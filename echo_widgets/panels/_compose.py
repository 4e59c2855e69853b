"""From a scene's values to a sheet."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.threads import parallel, serial_blas
from ..render._content import Chart, Picture
from ..render._paint import Scale, Window, bar, cropped, number, paint, scale_of
from ..render._sheet import Cell, Painted, Sheet
from ._scene import Scene
from ._values import Values


class Composer:
    """Keeps each tile's colours, so that a screen can tell what has not changed."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._colours: dict[int, tuple[tuple[Any, ...], Array]] = {}

    def compose(self, v: Values, state: Mapping[str, Any]) -> Sheet:
        scene, grid = self._scene, state["grid"]
        with serial_blas():
            contents = parallel(lambda index: v[f"tile {index}"], range(len(scene.tiles)))

        def scale(index: int) -> Scale:
            pictures, tile = [contents[index]], scene.tiles[index]
            if state.get("joint") and pictures[0].kind == "echo":
                pictures = [
                    content
                    for other, content in zip(scene.tiles, contents, strict=True)
                    if other.group == tile.group and getattr(content, "kind", "") == "echo"
                ]
            return scale_of(pictures, state.get("scale", "linear"))

        def cell(index: int) -> Cell:
            tile, content = scene.tiles[index], contents[index]
            if not isinstance(content, Chart):
                ends = scale(index)
                window = (tile.zooms and state["window"]) or (0, 0, grid[1], grid[0])
                key = (content, ends, grid, window, bool(state.get("overlay")))
                if self._colours.get(index, (None,))[0] != key:
                    self._colours[index] = key, paint(*key)
                pointed = content.kind not in ("key", "blank") and tile.click is None
                marked = pointed and (scene.echo_tools or state["pinned"])
                cursor = (state[tile.cursor[0]], state[tile.cursor[1]])
                content = Painted(
                    title=content.title or tile.title,
                    rgb=self._colours[index][1],
                    bar=bar(content.kind, ends),
                    readout=_readout(content, grid, cursor) if pointed else "",
                    text=content.text,
                    cursor=cursor if marked and _shows(state, window, cursor) else None,
                    blank=content.kind == "blank",
                    window=window,
                    outline=None if tile.zooms else state["window"],
                )
            return Cell(content, scene.share(tile), tile.small)

        cells = iter(parallel(cell, range(len(contents))))
        return Sheet([[next(cells) for _ in row] for row in scene.rows], grid, state["pinned"])


def _shows(state: Mapping[str, Any], window: Window, cursor: tuple[int, int]) -> bool:
    x, y, width, height = window
    return state["region"] is None and 0 <= cursor[0] - x < width and 0 <= cursor[1] - y < height


def _readout(picture: Picture, grid: tuple[int, int], cursor: tuple[int, int]) -> str:
    value = ", ".join(map(number, np.ravel(cropped(picture.data, grid, (*cursor, 1, 1)))))
    if picture.unknown is not None and cropped(picture.unknown, grid, (*cursor, 1, 1)).all():
        value = "unknown"
    return f"x {cursor[0]}, y {cursor[1]}: {value}"
