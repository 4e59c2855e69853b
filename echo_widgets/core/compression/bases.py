"""The bases of all tiles at once, from S or Sᵀ times a few random images.

On a tile, S Ω is a random sample of the source echoes that reach it. So its leading singular
vectors are the patterns that these echoes are made of there.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..checks import Array
from .tiles import Basis, Tiling

# A rank this near to the number of samples would be a poor fit.
_MOST = 0.75


def basis(samples: Array, allowed: float, rotate: bool) -> Basis:
    """The fewest patterns that leave a squared error of `allowed` for each pixel of the tile.

    If no few do, the basis is complete: the pixels or, with `rotate`, all singular vectors.
    """
    pixels, count = samples.shape
    samples = samples.astype(np.float64)
    squares, mixtures = scipy.linalg.eigh(samples.T @ samples, driver="evd", check_finite=False)
    squares, mixtures = np.maximum(squares[::-1], 0), mixtures[:, ::-1]
    ranks = np.arange(int(_MOST * min(count, pixels)) + 1)
    # The patterns fit their own samples too well. Generalised cross-validation corrects that.
    errors = np.cumsum(squares[::-1])[::-1][ranks] * count / (count - ranks) ** 2
    if errors[-1] > allowed * pixels:
        if not rotate:
            return Basis(pixels)
        return Basis(pixels, scipy.linalg.qr(samples @ mixtures)[0].astype(np.float32))
    rank = int(np.argmax(errors <= allowed * pixels))
    patterns = samples @ (mixtures[:, :rank] / np.sqrt(squares[:rank]))
    patterns[np.abs(patterns) < 1e-12] = 0  # their products would be subnormal, and slow
    return Basis(rank, patterns.astype(np.float32))


def bases_of(
    tiles: Sequence[int], sketch: Sequence[Array], tiling: Tiling, allowed: float, rotate: bool
) -> list[Basis]:
    """`sketch` is S Ω in blocks of columns."""
    places = (tiling.unknowns(tile).ravel() for tile in tiles)
    return [basis(np.hstack([part[rows] for part in sketch]), allowed, rotate) for rows in places]


def analysed(bases: Sequence[Basis], tiling: Tiling, block: Array) -> Array:
    """Uᵀ X, for the block diagonal U of these bases."""
    return np.vstack([b.analyse(block[tiling.unknowns(k).ravel()]) for k, b in enumerate(bases)])
