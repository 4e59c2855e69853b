"""How far the patterns of V reach through S, and which of them can share a product.

For noise ω on one strip of the image, (vᵀ Sᵀ ω)² estimates the energy of S v in that strip, for
every pattern v at once. The strips across and down give each pattern a box. Patterns whose boxes
do not meet go through S together, so the number of products does not grow with the image.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .tiles import Tiling

REPEATS = 3  # of each strip


def strip_noise(tiling: Tiling, strips: Sequence[int], key: Sequence[int]) -> Array:
    """REPEATS columns for each strip. The rows of squares are numbered first, then the columns."""
    rng, side = np.random.default_rng(key), tiling.side
    noise = np.zeros((*tiling.grid, tiling.components, len(strips), REPEATS), np.float32)
    for k, strip in enumerate(strips):
        column = strip - tiling.squares[0]
        lines = noise if column < 0 else noise.swapaxes(0, 1)
        start = side * (strip if column < 0 else column)
        inside = lines[start : start + side, :, :, k]
        inside[...] = rng.standard_normal(inside.shape, np.float32)
    return noise.reshape(tiling.size, -1)


def boxes_of(energies: Array, tiling: Tiling, allowed: Array) -> Array:
    """Top, bottom, left and right of each pattern, with about `allowed` of its energy outside."""
    edges = []
    for profile in np.hsplit(energies, [tiling.squares[0]]):
        before, after = (
            np.count_nonzero(np.cumsum(p, axis=1) <= allowed[:, None] / 4, axis=1)
            for p in (profile, profile[:, ::-1])
        )
        edges += [before, np.maximum(before, profile.shape[1] - after)]
    return np.stack(edges, axis=1)


def areas_of(boxes: Array) -> Array:
    return (boxes[:, 1] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 2])


@dataclass(frozen=True)
class Batch:
    """Patterns, by their ascending columns of B, and the product that each takes part in."""

    columns: Array
    slots: Array
    boxes: Array
    least: Array  # the size below which an entry of that column is dropped


def share_products(boxes: Array, tiling: Tiling) -> Array:
    """The first product with room for each box, the largest boxes first. −1 for an empty one."""
    taken = np.zeros(tiling.squares, object)  # for each square, a bit for each product
    products, areas = np.full(len(boxes), -1), areas_of(boxes)
    for k in np.argsort(-areas, kind="stable")[: np.count_nonzero(areas)]:
        top, bottom, left, right = boxes[k]
        inside = taken[top:bottom, left:right]
        busy = np.bitwise_or.reduce(inside, axis=None)
        free = ~busy & (busy + 1)
        inside |= np.array(free, object)
        products[k] = free.bit_length() - 1
    return products
