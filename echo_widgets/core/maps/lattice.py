"""Estimates of the diagonal and the row norms of a matrix whose rows are echoes."""

import math
from collections.abc import Callable

import numpy as np

from ..checks import Array
from .plane import Plane

Advance = Callable[[int], None]

_PERIOD = 3  # tiles this many apart share their products
_TILE = 0.4  # its side, as a share of the echoes' reach
_OVERSAMPLING = 2


def colouring(grid: tuple[int, int], count: int) -> Array:
    """A colour for each pixel, (x + a·y) mod count, with the a that keeps equal ones far apart."""
    height, width = grid
    if count >= height * width:
        return np.arange(height * width)
    a, dy = np.arange(count)[:, None], np.arange(1, min(height, count + 1))
    dx = np.minimum(a * dy % count, -a * dy % count)
    nearest = np.where(dx < width, dx * dx + dy * dy, np.inf).min(axis=1, initial=np.inf)
    y, x = np.indices(grid).reshape(2, -1)
    return (x + nearest.argmax() * y) % count


class WidePart:
    """P S, where P projects the echoes of each tile onto the few shapes that they share.

    Wide echoes disturb the other pixels of their colour. But neighbours have nearly the same wide
    echo, so the diagonal of P S takes few products, and (I − P) S is narrow.
    """

    def __init__(
        self, plane: Plane, reach: float, rank: int, rng: np.random.Generator, advance: Advance
    ) -> None:
        self._grid = height, width = plane.grid
        tall, wide = (math.ceil(min(_TILE * reach, n / _PERIOD)) for n in plane.grid)
        sketch = np.empty((plane.size, _OVERSAMPLING * rank), np.float32)
        for batch in plane.batches(sketch.shape[1]):
            noise = rng.random((plane.size, len(batch)), np.float32) - np.float32(0.5)
            sketch[:, batch.start : batch.stop] = plane @ noise
            advance(len(batch))
        # P = L Rᵀ in each tile. Echoes are scaled to equal norm: a faint, wide one counts as much
        # as an impulse.
        self._tiles: list[tuple[tuple[slice, slice], Array, Array]] = []
        groups = []
        for top, left in np.ndindex(-(-height // tall), -(-width // wide)):
            window = slice(top * tall, (top + 1) * tall), slice(left * wide, (left + 1) * wide)
            rows = self._in(window, sketch).astype(np.float64)
            norms = np.linalg.norm(rows, axis=1, keepdims=True)
            norms[norms == 0] = 1
            rows /= norms
            squares, vectors = np.linalg.eigh(rows.T @ rows)
            squares, vectors = squares[-rank:], vectors[:, -rank:]
            scale = (squares > 1e-8) / np.sqrt(np.maximum(squares, 1e-8))
            basis = rows @ (vectors * scale * rng.choice((-1, 1), rank))
            sides = (basis * norms).astype(np.float32), (basis / norms).astype(np.float32)
            self._tiles.append((window, *sides))
            groups.append(top % _PERIOD * _PERIOD + left % _PERIOD)
        del sketch

        self.diagonal = np.zeros(plane.size)
        for batch in plane.batches(_PERIOD**2 * rank):
            block = np.zeros((height, width, len(batch)), np.float32)
            parts = []
            for (window, left_side, right_side), group in zip(self._tiles, groups, strict=True):
                start, stop = max(batch.start, group * rank), min(batch.stop, (group + 1) * rank)
                if start < stop:
                    own = slice(start - group * rank, stop - group * rank)
                    shared = slice(start - batch.start, stop - batch.start)
                    place = block[*window, shared]
                    place[:] = right_side[:, own].reshape(place.shape)
                    parts.append((window, left_side[:, own], shared))
            product = plane.T @ block.reshape(plane.size, -1)
            for window, left_side, shared in parts:
                entries = self.diagonal.reshape(self._grid)[window]
                terms = np.einsum("ij,ij->i", left_side, self._in(window, product[:, shared]))
                entries += terms.reshape(entries.shape)
            advance(len(batch))

    @staticmethod
    def products(rank: int) -> int:
        return (_OVERSAMPLING + _PERIOD**2) * rank

    def _in(self, window: tuple[slice, slice], block: Array) -> Array:
        return block.reshape(*self._grid, -1)[window].reshape(-1, block.shape[1])

    def projected(self, product: Array, column: Array) -> Array:
        """(P · product)[i, column[i]], at the pixels i for which that is one of its columns."""
        entries = np.zeros(self._grid)
        for window, left_side, right_side in self._tiles:
            mine = column.reshape(self._grid)[window]
            inside = (mine >= 0) & (mine < product.shape[1])
            coefficients = self._in(window, product).T @ right_side
            terms = left_side[inside.ravel()] * coefficients[mine[inside]]
            entries[window][inside] = terms.sum(axis=1)
        return entries.ravel()


def probe(
    plane: Plane, count: int, wide: WidePart | None, rng: np.random.Generator, advance: Advance
) -> tuple[Array, Array]:
    """sᵢᵢ and ‖sᵢ‖ from `count` products; exact if that is one for each pixel.

    The probe z of a colour has random signs on its pixels. There zᵢ(S z)ᵢ is sᵢᵢ, and the sum of
    (S z)ᵢ² over all colours is ‖sᵢ‖², both but for terms of mean zero from pixels of equal colour.
    """
    colours = colouring(plane.grid, count)
    signs = rng.choice((-1.0, 1.0), plane.size)
    diagonal, squares = np.zeros((2, plane.size))
    for batch in plane.batches(count):
        column = colours - batch.start
        (pixels,) = np.nonzero((column >= 0) & (column < len(batch)))
        block = np.zeros((plane.size, len(batch)), np.float32)
        block[pixels, column[pixels]] = signs[pixels]
        product = plane @ block
        diagonal[pixels] += product[pixels, column[pixels]]
        if wide is not None:
            diagonal -= wide.projected(product, column)
        squares += np.einsum("ij,ij->i", product, product, dtype=np.float64)
        advance(len(batch))
    return signs * diagonal + (0 if wide is None else wide.diagonal), np.sqrt(squares)
