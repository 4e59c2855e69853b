"""Changing the size of an image."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks as check
from .raster import strips

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def resize(image: ArrayLike, shape: tuple[int, int]) -> np.ndarray:
    """Resample an image: area averages along an axis that shrinks, linear where it grows.

    Parameters
    ----------
    image : array_like
        Grey ``(height, width)`` or RGB ``(height, width, 3)``.
    shape : tuple of int
        The new ``(height, width)``.

    Returns
    -------
    numpy.ndarray
        A new float64 array, within the range of `image`.
    """
    array = check.finite_picture("image", image)
    return resample(
        lambda rows: array[rows].astype(np.float64), array.shape, check.shape("shape", shape)
    )


def fit(image: ArrayLike, shape: tuple[int, int]) -> np.ndarray:
    """Cut the centre of an image to the aspect ratio of `shape`, then `resize` it to that shape.

    Parameters
    ----------
    image : array_like
        Grey ``(height, width)`` or RGB ``(height, width, 3)``.
    shape : tuple of int
        The new ``(height, width)``.

    Returns
    -------
    numpy.ndarray
        A new float64 array.
    """
    array, shape = check.finite_picture("image", image), check.shape("shape", shape)
    zoom = min(array.shape[0] / shape[0], array.shape[1] / shape[1])
    height, width = (max(1, round(side * zoom)) for side in shape)
    top, left = (array.shape[0] - height) // 2, (array.shape[1] - width) // 2
    return resize(array[top : top + height, left : left + width], shape)


def resample(
    read_rows: Callable[[slice], np.ndarray], old: tuple[int, ...], new: tuple[int, int]
) -> np.ndarray:
    """Resize an image of shape `old` that is only ever made in float64 a few rows at a time."""
    result = np.empty((*new, *old[2:]))
    if old[:2] == new:
        for rows in strips(*new):
            result[rows] = read_rows(rows)
        return result

    down, across = _weights(old[0], new[0]), _weights(old[1], new[1])
    rows_per_row = -(-old[0] // new[0])
    for rows in strips(new[0], rows_per_row * max(old[1], new[1])):
        weights = down[rows]
        first, last = weights.indices.min(), weights.indices.max() + 1
        total, low, high = 0.0, np.inf, -np.inf
        # One row of a tiny result can cover most of the source, hence the second loop.
        for part in strips(last - first, old[1]):
            part = slice(first + part.start, first + part.stop)
            source = read_rows(part)
            total = total + _along_rows(weights[:, part], source)
            low, high = min(low, source.min()), max(high, source.max())
        strip = _along_rows(across, np.swapaxes(total, 0, 1)).swapaxes(0, 1)
        # Weights sum to 1 only up to rounding; clipping keeps a constant image constant.
        result[rows] = strip.clip(low, high)
    return result


def _along_rows(weights: "csr_array", array: np.ndarray) -> np.ndarray:
    return (weights @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])


def _weights(old: int, new: int) -> "csr_array":
    """The (new, old) matrix that resamples one axis."""
    from scipy.sparse import csr_array

    if new <= old:
        # In units of 1/(old·new) of the axis, the borders of both grids are whole numbers.
        borders = np.union1d(np.arange(old + 1) * new, np.arange(new + 1) * old)
        rows, columns = borders[:-1] // old, borders[:-1] // new
        values = np.diff(borders) / old
    else:
        centres = ((np.arange(new) + 0.5) * old / new - 0.5).clip(0, old - 1)
        left = centres.astype(int)
        rows = np.tile(np.arange(new), 2)
        columns = np.concatenate([left, np.minimum(left + 1, old - 1)])
        values = np.concatenate([1 - (centres - left), centres - left])
    return csr_array((values, (rows, columns)), shape=(new, old))
