"""The part of S that a map describes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..checks import Array
from ..echoes import Echoes


@dataclass(frozen=True)
class Plane:
    """The N×N matrix whose rows are the echoes of one side, within one component's own plane."""

    echoes: Echoes
    side: str
    component: int

    @property
    def grid(self) -> tuple[int, int]:
        return self.echoes.grid

    @property
    def size(self) -> int:
        return self.grid[0] * self.grid[1]

    @property
    def T(self) -> "Plane":
        return replace(self, side="source" if self.side == "drain" else "drain")

    def __matmul__(self, block: Array) -> Array:
        S, count = self.echoes, self.echoes.components
        product = S.matmat if self.side == "drain" else S.rmatmat
        if count == 1:
            return product(block)
        whole = np.zeros((S.shape[1], block.shape[1]), block.dtype)
        whole[self.component :: count] = block
        return product(whole)[self.component :: count]

    def row(self, pixel: int) -> Array:
        """One echo, by the filter's own shortest way."""
        y, x = divmod(pixel, self.grid[1])
        echo = self.echoes.drain if self.side == "drain" else self.echoes.source
        return echo(x=x, y=y, component=self.component).reshape(self.size, -1)[:, self.component]

    def batches(self, columns: int, itemsize: int = 4) -> Iterator[range]:
        """That many columns, as many at a time as memory allows and the cores can share."""
        width = int(np.clip((1 << 27) // (itemsize * self.echoes.shape[0]), 8, 64))
        width = 1 << width.bit_length() - 1
        return (range(start, min(start + width, columns)) for start in range(0, columns, width))
