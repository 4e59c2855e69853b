"""Reducing masks, lines, and images with holes. Averaging them like photographs would lose them."""

from collections.abc import Callable

import numpy as np

from ..core.checks import Array
from .resampling import resample

_FEW = 16  # so few known pixels are all kept
_BLOCK = 16  # and every block of this side keeps one, if it has any


def reduce_line(line: Array, shape: tuple[int, int]) -> Array:
    """Every pixel that the line touches, so that it stays unbroken."""
    return line if line.shape == shape else _share(line, shape) > 0


def reduce_known(known: Array, shape: tuple[int, int]) -> Array:
    """The mask on a coarser grid. Thin holes stay, and scattered pixels keep their density."""
    from scipy.ndimage import uniform_filter

    if known.shape == shape:
        return known
    share, whole = _share(known, shape), ~reduce_line(~known, shape)
    # Where a hole in every pixel that touches one would leave too little, the mask is scattered.
    scattered = uniform_filter(whole.astype(float), 9) < uniform_filter(share, 9) / 3
    return whole | _thinned(np.where(scattered & ~whole, share, 0))


def reduce_masked(pixels: Array, known: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """An image and its mask on a coarser grid. Nothing under a hole reaches a known pixel."""
    if known.shape == shape:
        return pixels, known

    def read_rows(rows: slice) -> Array:
        return pixels[rows].astype(np.float64)

    kept = reduce_known(known, shape)
    return average_known(read_rows, known, resample(read_rows, pixels.shape, shape), kept), kept


def average_known(
    read_rows: Callable[[slice], Array], known: Array, ordinary: Array, where: Array | None
) -> Array:
    """The `ordinary` reduction, with means of known pixels `where` asked, or wherever any are."""
    grid = (ordinary.shape[0], ordinary.shape[1])
    axes = np.s_[..., None] if ordinary.ndim == 3 else np.s_[...]
    total = resample(
        lambda rows: np.where(known[rows][axes], read_rows(rows), 0),
        known.shape + ordinary.shape[2:],
        grid,
    )
    share = _share(known, grid)
    where = share > 0 if where is None else where
    return np.divide(total, share[axes], out=ordinary, where=where[axes])


def _share(mask: Array, shape: tuple[int, int]) -> Array:
    return resample(lambda rows: mask[rows].astype(np.float64), mask.shape, shape)


def _thinned(share: Array) -> Array:
    """As many pixels as the shares add up to, spread evenly, and only where there is a share."""
    y, x = np.nonzero(share)
    chosen = np.zeros(share.shape, bool)
    if len(y) > _FEW:
        # Along the Z curve, neighbours in the order are neighbours in the image.
        bits = range(max(share.shape).bit_length())
        z = np.sum([((x >> k & 1) | (y >> k & 1) << 1) << 2 * k for k in bits], axis=0)
        order = np.argsort(z)
        y, x, block = y[order], x[order], z[order] // _BLOCK**2
        taken = np.diff(np.floor(np.cumsum(share[y, x]) + 0.5), prepend=0) > 0
        blocks, first = np.unique(block, return_index=True)
        taken[first[~np.isin(blocks, block[taken])]] = True
        y, x = y[taken], x[taken]
    chosen[y, x] = True
    return chosen
