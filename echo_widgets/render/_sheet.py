"""A panel's views at one moment, ready for a screen or for paper."""

from dataclasses import dataclass

from ..core.checks import Array
from ._content import Chart
from ._paint import Bar, Window


@dataclass(frozen=True, eq=False)
class Painted:
    title: str
    rgb: Array
    bar: Bar | None
    readout: str  # the cursor's position and the value there
    text: str
    cursor: tuple[int, int] | None
    blank: bool
    window: Window
    outline: Window | None  # where the other views have zoomed to


@dataclass(frozen=True, eq=False)
class Cell:
    content: Painted | Chart
    share: float  # of the row's width
    small: bool


@dataclass(frozen=True, eq=False)
class Sheet:
    rows: list[list[Cell]]
    grid: tuple[int, int]
    pinned: bool

    @property
    def aspect(self) -> float:
        """Width over height of a view. A signal of one row is stretched until it can be seen."""
        return min(8, max(1 / 8, self.grid[1] / self.grid[0]))
