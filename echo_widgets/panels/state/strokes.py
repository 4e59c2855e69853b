"""What the tools that draw do to a boolean image."""

from collections.abc import Iterable

import numpy as np

from ...core.checks import Array
from ...render.content import Grid, Pixel

Line = tuple[Pixel, Pixel]


def stroke(grid: Grid, lines: Iterable[Line], radius: float) -> Array:
    """The pixels near these lines. Also the thinnest stroke has no gaps."""
    covered, margin = np.zeros(grid, bool), int(radius) + 1
    for (ax, ay), (bx, by) in lines:
        rows = slice(max(0, min(ay, by) - margin), min(grid[0], max(ay, by) + margin + 1))
        columns = slice(max(0, min(ax, bx) - margin), min(grid[1], max(ax, bx) + margin + 1))
        y, x = np.ogrid[rows, columns]
        dx, dy = bx - ax, by - ay
        along = np.clip(((x - ax) * dx + (y - ay) * dy) / max(dx * dx + dy * dy, 1e-9), 0, 1)
        distance = np.hypot(x - ax - along * dx, y - ay - along * dy)
        covered[rows, columns] |= distance <= max(radius, 0.71)
    return covered


def rectangle(grid: Grid, corners: Line) -> Array:
    (left, right), (top, bottom) = np.sort(np.transpose(corners))
    covered = np.zeros(grid, bool)
    covered[top : bottom + 1, left : right + 1] = True
    return covered
