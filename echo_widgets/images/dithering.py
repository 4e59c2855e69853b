"""Placing a given number of dots with a given local density."""

import numpy as np


def dither(weight: np.ndarray, count: int) -> np.ndarray:
    """Exactly `count` pixels, with a density proportional to the positive `weight`, up to 1."""
    # Error that diffuses out of the image is lost, so the first pass misses the count a little.
    target = float(count)
    for _ in range(4):
        level = _floyd_steinberg(_saturated(weight, target))
        found = np.count_nonzero(level >= 0.5)
        if abs(found - count) <= 0.005 * count:
            break
        target = min(max(target + count - found, 0.5), weight.size)
    # The rest is settled by the pixels that came closest to the threshold.
    mask = np.zeros(weight.shape, bool)
    mask.flat[np.argpartition(-level, count - 1, axis=None)[:count]] = True
    return mask


def _saturated(weight: np.ndarray, total: float) -> np.ndarray:
    """min(c·weight, 1), with the c that makes it sum to `total`."""
    ascending = np.sort(weight, axis=None)
    # Whichever of the largest weights are taken as saturated, the sum is overestimated unless
    # the choice is right, so the right factor is the largest of the candidates.
    saturated = np.arange(weight.size - 1, -1, -1)
    factor = np.max((total - saturated) / np.cumsum(ascending))
    return np.minimum(factor * weight, 1)


def _floyd_steinberg(density: np.ndarray) -> np.ndarray:
    """Each pixel's density plus the error it received; it is a dot from 0.5 upwards."""
    level = density.copy()
    # Start with about the error that rows hand down later on; without it, a smooth top stays empty.
    level[0] += 0.45 * (0.5 - density[0])
    for y in range(len(level)):
        # Alternating the direction avoids diagonal streaks.
        rows = level[y : y + 2, :: -1 if y % 2 else 1]
        # Only the error passed along the row is sequential, and plain floats do that quickly
        # enough to need no compiled kernel.
        values, carry = rows[0].tolist(), 0.0
        for x, value in enumerate(values):
            values[x] = value = value + carry
            carry = (value - 1 if value >= 0.5 else value) * (7 / 16)
        rows[0] = values
        if len(rows) == 2:
            error = rows[0] - (rows[0] >= 0.5)
            rows[1, :-1] += 3 / 16 * error[1:]
            rows[1] += 5 / 16 * error
            rows[1, 1:] += 1 / 16 * error[:-1]
    return level
