"""What the mouse and the keys do on a view. Positions are in pixels of the image, as floats."""

import time
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.checks import Array
from ._scene import Tile
from ._state import nearest, window_around

if TYPE_CHECKING:
    from ._panel import Panel

_ARROWS = {"ArrowLeft": (-1, 0), "ArrowRight": (1, 0), "ArrowUp": (0, -1), "ArrowDown": (0, 1)}
# For each tool that draws: its trait, the node that holds what it starts from, and what it writes.
_BRUSHES = {
    "brush": ("region", None, True),
    "paint": ("mask", "full_mask", True),
    "erase": ("mask", "full_mask", False),
    "cut": ("cut", "full_cut", True),
}
_SMALLEST = 8  # pixels across the longer side of a window

Point = tuple[float, float]


def _stroke(grid: tuple[int, int], a: Point, b: Point, radius: float) -> Array:
    """The pixels near the line from a to b. Also the thinnest line has no gaps."""
    y, x = np.ogrid[: grid[0], : grid[1]]
    (ax, ay), (bx, by) = np.floor(a), np.floor(b)
    dx, dy = bx - ax, by - ay
    along = np.clip(((x - ax) * dx + (y - ay) * dy) / max(dx * dx + dy * dy, 1e-9), 0, 1)
    return np.hypot(x - ax - along * dx, y - ay - along * dy) <= max(radius, 0.71)


class Pointer:
    """Takes events with the place in the view as shares of its width and height."""

    def __init__(self, panel: "Panel") -> None:
        self._panel: Any = panel
        self._pressed: tuple[Point, Point, Any] | None = None  # place, pixel and window
        self._last: Point = (0, 0)
        self._place: Point = (0.5, 0.5)
        self._moved = False
        self._zooms = True  # whether the view under the mouse follows the window
        self._drawing: Array | None = None
        self._wheel = (0.0, 0.0)  # turns not yet used, and the time of the last

    def _window(self, zooms: bool = True) -> tuple[int, int, int, int]:
        height, width = self._panel._grid
        return (zooms and self._panel.window) or (0, 0, width, height)

    def _at(self, place: Point) -> Point:
        x, y, width, height = self._window(self._zooms)
        across, down = np.clip(place, 0, 1 - 1e-9)
        return x + across * width, y + down * height

    def _node(self, name: str) -> Array | None:
        frame = self._panel._engine.frame
        entry = frame and frame.memo.get(name)
        return entry.value if entry and entry.value.shape == self._panel._grid else None

    def _tool(self) -> str:
        return getattr(self._panel, "tool", "point")

    def _point(self, tile: Tile, place: Point, **more: Any) -> None:
        panel = self._panel
        x, y = map(int, self._at(place))
        snapping = getattr(panel, "snap", False) and "mask" in panel._scene.active(panel._values())
        if snapping and tile.snaps and (known := self._node("full_mask")) is not None:
            x, y = nearest(known, x, y, max(1.5, max(self._window()[2:]) / 25))
        panel.set(**dict(zip(tile.cursor, (x, y), strict=True)), **more)

    def move(self, tile: Tile, place: Point) -> None:
        panel, self._place, self._zooms = self._panel, place, tile.zooms
        if self._pressed is None:
            if not panel.pinned and tile.click is None:
                self._point(tile, place)
            return
        start, pixel, (x, y, width, height) = self._pressed
        self._moved |= max(abs(place[0] - start[0]), abs(place[1] - start[1])) > 0.015
        if self._tool() != "point":
            self._draw(pixel, self._at(place))
        elif self._moved and panel.window:
            # A zoomed view drags the image, and a whole one drags the outline on it.
            across, down = (-width, -height) if tile.zooms else panel._grid[::-1]
            x += round((place[0] - start[0]) * across)
            y += round((place[1] - start[1]) * down)
            x, y = np.clip((x, y), 0, (panel._grid[1] - width, panel._grid[0] - height)).tolist()
            panel.window = x, y, width, height

    def down(self, tile: Tile, place: Point) -> None:
        panel, self._zooms = self._panel, tile.zooms
        if tile.click is not None:
            if frame := panel._engine.frame:
                panel.set(**tile.click(panel._engine.values(frame)[0]))
            return
        self._last, self._moved = self._at(place), False
        self._pressed = place, self._last, self._window()
        if (tool := self._tool()) in _BRUSHES:
            trait, node, _ = _BRUSHES[tool]
            start = getattr(panel, trait)
            if not (isinstance(start, np.ndarray) and start.shape == panel._grid):
                start = self._node(node) if node else None
            self._drawing = np.zeros(panel._grid, bool) if start is None else start > 0
        if tool != "point":
            self._draw(self._last, self._last)

    def _draw(self, start: Point, now: Point) -> None:
        panel, tool = self._panel, self._tool()
        if tool == "rectangle":
            (left, right), (top, bottom) = np.sort(np.array([start, now], int).T)
            region = np.zeros(panel._grid, bool)
            region[top : bottom + 1, left : right + 1] = True
            panel.region = region
        elif self._drawing is not None and self._drawing.shape == panel._grid:
            trait, _, value = _BRUSHES[tool]
            self._drawing[_stroke(panel._grid, self._last, now, panel.brush)] = value
            setattr(panel, trait, self._drawing)
        self._last = now

    def up(self, tile: Tile, place: Point) -> None:
        pressed, self._pressed, panel = self._pressed, None, self._panel
        if pressed is None or self._moved or self._tool() != "point":
            return
        # A click on the pinned pixel lets go of it. One elsewhere pins that pixel.
        x, y = self._at(place)
        gap = np.hypot(
            x - 0.5 - getattr(panel, tile.cursor[0]), y - 0.5 - getattr(panel, tile.cursor[1])
        )
        on_pin = (
            panel.pinned and panel.region is None and gap <= max(0.7, max(self._window()[2:]) / 35)
        )
        self._point(tile, place, pinned=not on_pin, region=None)

    def out(self, tile: Tile, place: Point) -> None:
        self._pressed = None  # the button may be let go where we do not see it

    def wheel(self, delta: float) -> None:
        """A touchpad sends many small turns, which add up."""
        turns, last = self._wheel
        turns = (turns if time.monotonic() - last < 0.3 else 0) + np.clip(delta / 100, -1, 1)
        if abs(turns) >= 0.25:
            self.zoom(2 ** (-turns / 2), self._place)
            turns = 0
        self._wheel = turns, time.monotonic()

    def zoom(self, factor: float, place: Point | None = None) -> None:
        """Keep the pixel under `place` where it is, or without one, centre on the cursor."""
        panel = self._panel
        height, width = panel._grid
        side, longest = max(self._window()[2:]), max(height, width)
        wanted = min(side - 1, side / factor) if factor > 1 else max(side + 1, side / factor)
        share = max(_SMALLEST, wanted) / longest
        x, y = panel.x + 0.5, panel.y + 0.5
        if place is not None:
            x, y = self._at(place)
            x, y = x + (0.5 - place[0]) * share * width, y + (0.5 - place[1]) * share * height
        panel.window = window_around(x, y, share, panel._grid)

    def key(self, tile: Tile, key: str, shift: bool) -> None:
        panel = self._panel
        if key in _ARROWS:
            height, width = panel._grid
            now = np.array([getattr(panel, name) for name in tile.cursor])
            moved = now + np.multiply(_ARROWS[key], 10 if shift else 1)
            x, y = np.clip(moved, 0, (width - 1, height - 1)).tolist()
            changes = {tile.cursor[0]: x, tile.cursor[1]: y, "pinned": True}
            left, top, across, down = self._window()
            left, top = min(x, max(left, x - across + 1)), min(y, max(top, y - down + 1))
            panel.set(**changes, window=panel.window and (left, top, across, down))
        elif key == "Escape":
            panel.set(pinned=False, region=None)
        elif key in ("+", "=", "-"):
            self.zoom(0.5 if key == "-" else 2)
        elif key == "0":
            panel.window = None
